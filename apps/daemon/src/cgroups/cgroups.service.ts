import { Injectable } from '@nestjs/common';
import type { CgroupView } from '#client/api';
import { Zswap, ZswapError, type CgroupInfo } from '#zswap';
import { normalCgroupPath } from '#zswap/internal';
import { cgroupSettings } from '../config/cache-settings.js';
import { plainCopy } from '../config/config.js';
import type { CgroupConfig, CgroupLimits } from '../config/schema.js';
import type { Overrides } from '../state/overrides.js';
import { Settings } from '../state/settings.js';

@Injectable()
export class CgroupsService {
  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
  ) {}

  /** Makes the cgroups and sets their limits. A cgroup that is only in `before` stays, without limits. */
  apply(cgroups: readonly CgroupConfig[], before: readonly CgroupConfig[] = []): void {
    const followed = new Set(before.filter(({ follow }) => follow).map(({ path }) => path));
    const wanted = new Map<string, CgroupConfig>(before.map(({ path }) => [path, { path }]));
    for (const cgroup of cgroups) wanted.set(cgroup.path, cgroup);
    for (const [path, cgroup] of wanted) {
      if (!cgroup.follow || !followed.has(path)) this.cache.setCgroup(path, cgroupSettings(cgroup));
    }
  }

  list(): CgroupView[] {
    return this.cache.cgroups().map((info) => viewOf(info, this.settings.cgroup(info.path)));
  }

  describe(path: string): CgroupView {
    const info = this.cache.cgroup(path);
    return viewOf(info, this.settings.cgroup(info.path));
  }

  async set(rawPath: string, request: CgroupLimits): Promise<CgroupView> {
    const path = normalCgroupPath(rawPath);
    const limits = plainCopy(request);
    await this.settings.change((overrides) => {
      const config = this.settings.cgroup(path);
      if (config?.follow) throw new ZswapError('in_use', `Cgroup ${path} takes its limits from ${config.follow}`);
      this.cache.setCgroup(path, cgroupSettings({ ...config, ...limits }));
      return this.including(overrides, path).withKeys('cgroups', path, limits);
    });
    return this.describe(path);
  }

  async remove(rawPath: string): Promise<void> {
    const path = normalCgroupPath(rawPath);
    await this.settings.change((overrides) => {
      this.cache.removeCgroup(path);
      // The settings may name the parent only through this child. It gets an entry, so that a restart keeps it.
      const parent = path.slice(0, path.lastIndexOf('/'));
      return (parent ? this.including(overrides, parent) : overrides).withItem('cgroups', path, null);
    });
  }

  private including(overrides: Overrides, path: string): Overrides {
    return this.settings.cgroup(path) ? overrides : overrides.withItem('cgroups', path, { path });
  }
}

function viewOf(info: CgroupInfo, config: CgroupConfig | undefined): CgroupView {
  return { ...info, zswapMax: info.zswapMax === Infinity ? 'max' : info.zswapMax, follow: config?.follow ?? null };
}
