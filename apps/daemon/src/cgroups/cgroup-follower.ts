import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { messageOf } from '#system';
import { Zswap, type CgroupSettings } from '#zswap';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { parseFlag, parseSize } from '../values/quantities.js';

const POLL_MS = 1000;

const FILES: Record<string, (text: string) => CgroupSettings> = {
  'memory.zswap.max': (text) => ({ zswapMax: text === 'max' ? Infinity : parseSize(text) }),
  'memory.zswap.writeback': (text) => ({ writeback: parseFlag(text) }),
};

/** Copies the limits of real cgroup v2 folders, by polling them. While a file cannot be read, its last value holds. */
@Injectable()
export class CgroupFollower implements OnModuleDestroy {
  private readonly unreadable = new Set<string>();
  private timer: NodeJS.Timeout | undefined;
  private isStopped = false;

  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  /** Resolves once every folder has been read, and goes on by itself. */
  async start(): Promise<void> {
    for (const { path, follow } of this.settings.current.cgroups) {
      if (follow === undefined) continue;
      for (const name of Object.keys(FILES)) await this.copy(path, follow, name);
    }
    if (!this.isStopped) this.timer = setTimeout(() => void this.start(), POLL_MS).unref();
  }

  onModuleDestroy(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  private async copy(path: string, folder: string, name: string): Promise<void> {
    const file = join(folder, name);
    try {
      const limits = FILES[name]((await readFile(file, 'utf8')).trim());
      if (Object.values(limits).includes(undefined)) throw new Error('it does not hold a value that Linux would write');
      // The cgroup may have been removed during the read.
      if (this.settings.cgroup(path)?.follow === folder) this.cache.setCgroup(path, limits);
      this.unreadable.delete(file);
    } catch (error) {
      if (!this.unreadable.has(file)) this.logger.warn(`Cgroup ${path} cannot follow ${file}: ${messageOf(error)}`);
      this.unreadable.add(file);
    }
  }
}
