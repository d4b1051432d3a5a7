import { dirname } from 'node:path';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { Zswap } from '#zswap';
import { cgroupSettings } from '../config/cache-settings.js';
import type { CgroupConfig } from '../config/schema.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { parseFlag, parseSize } from '../values/quantities.js';
import { LimitFile } from './limit-file.js';

const POLL_MS = 1000;

/**
 * Copies the limits of real cgroup v2 folders, by polling them. As in Linux, a folder is also bound by the folders above
 * it. While a file cannot be read, its last value holds.
 */
@Injectable()
export class CgroupFollower implements OnModuleDestroy {
  private readonly max = new LimitFile('memory.zswap.max', (text) => (text === 'max' ? Infinity : parseSize(text)));
  private readonly writeback = new LimitFile('memory.zswap.writeback', parseFlag);
  private timer: NodeJS.Timeout | undefined;
  private isStopped = false;

  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  /** Resolves once every folder has been read, and goes on by itself. */
  async start(): Promise<void> {
    this.max.beginRound();
    this.writeback.beginRound();
    for (const cgroup of this.settings.current.cgroups) if (cgroup.follow) await this.copy(cgroup, cgroup.follow);
    if (!this.isStopped) this.timer = setTimeout(() => void this.start(), POLL_MS).unref();
  }

  onModuleDestroy(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  private async copy(cgroup: CgroupConfig, followed: string): Promise<void> {
    const { path } = cgroup;
    const folders = this.foldersFor(path, followed);
    const warn = (problem: string): void => this.logger.warn(`Cgroup ${path} cannot follow ${problem}`);
    const configured = cgroupSettings(cgroup);
    const [ownMax = configured.zswapMax, ...maxAbove] = await this.max.valuesIn(folders, warn);
    const [ownWriteback = configured.writeback, ...writebackAbove] = await this.writeback.valuesIn(folders, warn);
    // The cgroup may have been removed during the reads.
    if (this.settings.cgroup(path)?.follow !== followed) return;
    this.cache.setCgroup(path, {
      zswapMax: Math.min(...[ownMax, ...maxAbove].map((max) => max ?? Infinity)),
      writeback: ownWriteback && !writebackAbove.includes(false),
    });
  }

  /** The folder and those above it, up to one that an ancestor of the cgroup follows: that one applies already. */
  private foldersFor(path: string, followed: string): string[] {
    const covered = new Set(ancestorsOf(path).map((ancestor) => this.settings.cgroup(ancestor)?.follow));
    const above = ancestorsOf(followed);
    const end = above.findIndex((folder) => covered.has(folder));
    return [followed, ...(end < 0 ? above : above.slice(0, end))];
  }
}

/** The nearest first. */
function ancestorsOf(path: string): string[] {
  const parent = dirname(path);
  return parent === path ? [] : [parent, ...ancestorsOf(parent)];
}
