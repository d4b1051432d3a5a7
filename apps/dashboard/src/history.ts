import type { StatsView } from '#client/api';
import type { Snapshot } from './rest.js';
import { POLL_MS } from './session.js';

const KEPT_MS = 3_600_000;
const RECENT_MS = 60_000;

export type Sample = Pick<Snapshot, 'timeMs' | 'stats'>;

/** The figures that this page has seen. The daemon keeps no history. */
export class History {
  /** Unbroken stretches of samples. A hidden tab, a lost connection or a restart begins another. */
  stretches: Sample[][] = [];

  add({ timeMs, stats }: Sample): void {
    const last = this.stretches.at(-1)?.at(-1);
    const goesOn = last && timeMs - last.timeMs < 5 * POLL_MS && stats.uptimeSeconds >= last.stats.uptimeSeconds;
    if (!goesOn) this.stretches.push([]);
    this.stretches.at(-1)?.push({ timeMs, stats });
    this.stretches = this.stretches
      .map((stretch) => stretch.filter((sample) => timeMs - sample.timeMs <= KEPT_MS))
      .filter((stretch) => stretch.length > 0);
  }

  /** How much a counter has grown in the last minute, or in as much of it as was watched. */
  recentGrowth(read: (stats: StatsView) => number): { readonly count: number; readonly seconds: number } {
    const stretch = this.stretches[this.stretches.length - 1];
    const last = stretch[stretch.length - 1];
    const first = stretch.find(({ timeMs }) => last.timeMs - timeMs <= RECENT_MS) ?? last;
    return { count: read(last.stats) - read(first.stats), seconds: (last.timeMs - first.timeMs) / 1000 };
  }
}
