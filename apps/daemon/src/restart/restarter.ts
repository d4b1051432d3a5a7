import { Inject, Injectable } from '@nestjs/common';
import type { RestartView } from '#client/api';
import { libc, messageOf } from '#system';
import { Zswap } from '#zswap';
import { CONFIG, structureOf, type Config } from '../config/config.js';
import { DevicesService } from '../devices/devices.service.js';
import { layoutOf } from '../config/layout-probe.js';
import { Settings } from '../state/settings.js';
import { refuse } from './refusal.js';
import { askSuccessor, type Successor } from './successor.js';

export interface RestartHandler {
  /** Throws if the daemon cannot be restarted, for a reason that only its process knows. */
  check(): void;
  begin(staysInMemory: boolean): void;
}

/** Decides whether the installed version can take over, and whether the pages can wait for it in shared memory. */
@Injectable()
export class Restarter {
  handler: RestartHandler | undefined;
  private isBusy = false;

  constructor(
    @Inject(CONFIG) private readonly config: Config,
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly devices: DevicesService,
  ) {}

  /** Resolves once the restart has begun. If this throws, the daemon goes on as it was. */
  async restart(force: boolean): Promise<RestartView> {
    const { handler } = this;
    if (!libc) refuse('invalid_argument', 'It takes native calls. Stop the daemon and start it again instead');
    if (!handler || this.isBusy) refuse('in_use', 'It is starting or restarting already');
    this.isBusy = true;
    try {
      handler.check();
      const successor = await askSuccessor().catch((error: unknown) =>
        refuse('invalid_argument', `It would not start again: ${messageOf(error).replace(/\s*\n\s*/g, '; ')}`),
      );
      handler.check();
      this.checkFixedSettings(successor);
      if (!force) this.checkRisks();
      const whyNotKept = this.whyNotKept(successor);
      handler.begin(whyNotKept === undefined);
      return {
        version: successor.version,
        pid: process.pid,
        startedAtMs: performance.timeOrigin,
        savesBecause: whyNotKept ?? null,
      };
    } finally {
      this.isBusy = false;
    }
  }

  private checkFixedSettings({ stateDir, lockMemory }: Successor): void {
    const advice = 'takes a stop and a start';
    if (stateDir !== this.config.stateDir) refuse('invalid_argument', `Changing stateDir ${advice}`);
    // The seccomp filter and the flusher mark last as long as the process.
    if (this.config.lockMemory && !lockMemory) refuse('invalid_argument', `Turning lockMemory off ${advice}`);
  }

  private checkRisks(): void {
    const devices = this.devices.list();
    const inUse = devices.find(({ clients }) => clients.nbd > 0);
    if (this.config.lockMemory && inUse) {
      const risk = `This host may be swapping on ${inUse.name}, and Linux's NBD client does not reconnect`;
      refuse('in_use', `${risk}. Run swapoff and disconnect first, or use force to go ahead`);
    }
    const { path, problem } = this.cache.sharedMemory();
    const degraded = devices.find(({ state }) => state === 'degraded');
    if (degraded && (path === null || problem !== null)) {
      const risk = `Device ${degraded.name} would have to be saved to disk, and is degraded: ${degraded.problem}`;
      refuse('in_use', `${risk}. Mend that first, or use force to go ahead`);
    }
  }

  private whyNotKept({ sharedMemory, layout, keyedLayout, drivers, devices }: Successor): string | undefined {
    const { path, problem } = this.cache.sharedMemory();
    if (path === null) return problem ?? 'sharedMemory is off';
    if (sharedMemory !== this.config.sharedMemory) return 'sharedMemory has changed';
    const own = layoutOf(this.cache);
    if (own === null || (own !== layout && own !== keyedLayout))
      return 'The new process could not use this shared memory';
    const orphan = this.cache.pool().pools.find(({ driver }) => !drivers.includes(driver));
    if (orphan) return `Driver ${orphan.driver} could not recover its pages`;
    const changed = this.settings.config.devices.find(
      (device) => !devices.includes(JSON.stringify(structureOf(device))),
    );
    return changed && `Device ${changed.name} has left the config, or has another size or backing`;
  }
}
