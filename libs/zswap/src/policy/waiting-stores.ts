import { Mutex, type Clock, type Eventually, type Pacer } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import type { Refusal, RefusalReason, StoreResult } from '../refusal.js';
import type { Admission } from './admission.js';
import type { Limit } from './pressure.js';
import type { Relief } from './relief.js';

/** How long a line of stores may stand still. */
const PATIENCE_MS = {
  /** The device holds most of what must give, so going to its backing store would be no quicker. */
  forItself: 2000,
  /** Its own backing store may well be quicker than the one that it waits for. */
  forOthers: 100,
  /** It has nowhere else to go. Linux gives up on an NBD request after 30 s. */
  lastChance: 10_000,
};

const LIMIT_REASONS: readonly RefusalReason[] = ['pool_limit', 'cgroup_limit', 'device_limit'];

/** One try to put a folio in RAM. */
export type Attempt = () => Eventually<StoreResult>;

class Line {
  readonly turns = new Mutex();
  lastMoveMs = -Infinity;
}

/** One device's stores that wait for room in RAM. Those of a cgroup go in the order in which they came. */
export class WaitingStores {
  /** Stores on their last chance wait apart, so that they hold up none that could go elsewhere. */
  private readonly lines = [new WeakMap<Cgroup, Line>(), new WeakMap<Cgroup, Line>()];

  constructor(
    private readonly usage: DeviceUsage,
    private readonly admission: Admission,
    private readonly relief: Relief,
    private readonly pacer: Pacer,
    private readonly clock: Clock,
  ) {}

  isWorthwhile(cgroup: Cgroup, { reason }: Refusal, isLastChance: boolean): boolean {
    if (!LIMIT_REASONS.includes(reason)) return false;
    const limit = this.admission.blockingLimit(this.usage, cgroup);
    return this.relief.isWorthWaitingFor(limit, isLastChance || this.holdsMostOf(limit));
  }

  /** Repeats the attempt whenever relief has made room, until it succeeds or no more room is coming. */
  retry(cgroup: Cgroup, attempt: Attempt, isLastChance: boolean): Promise<StoreResult> {
    const { usage, pacer, clock } = this;
    const arrivalMs = clock.nowMs();
    const line = this.lineOf(cgroup, isLastChance);
    return line.turns.run(async () => {
      if (pacer.due) await pacer.pause();
      for (let isComing = true; ;) {
        const trying = attempt();
        // Without a pause, stores pick their room in the order in which they were woken.
        const refusal = trying instanceof Promise ? await trying : trying;
        if (!refusal) line.lastMoveMs = clock.nowMs();
        if (!refusal || !isComing || !this.isWorthwhile(cgroup.heir, refusal, isLastChance)) return refusal;

        const limit = this.admission.blockingLimit(usage, cgroup.heir);
        const holdsMost = this.holdsMostOf(limit);
        const patienceMs = PATIENCE_MS[isLastChance ? 'lastChance' : holdsMost ? 'forItself' : 'forOthers'];
        const deadlineMs = Math.max(arrivalMs, line.lastMoveMs) + patienceMs;
        if (clock.nowMs() >= deadlineMs) return refusal;
        // Those with nowhere else to go come first, and then the devices that hold the least.
        const rank = usage.footprintBytes - (isLastChance ? limit.loadBytes * 2 : 0);
        isComing = await this.relief.nextGain(limit, rank, deadlineMs, isLastChance || holdsMost);
      }
    });
  }

  private holdsMostOf(limit: Limit): boolean {
    return 2 * this.usage.footprintBytes >= limit.loadBytes;
  }

  private lineOf(cgroup: Cgroup, isLastChance: boolean): Line {
    const lines = this.lines[Number(isLastChance)];
    if (!lines.has(cgroup)) lines.set(cgroup, new Line());
    return lines.get(cgroup) as Line;
  }
}
