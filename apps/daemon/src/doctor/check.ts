import type { Finding } from '#client/api';

/** What one check has seen. */
export interface Outcome {
  /** Shown if there is no finding. */
  readonly summary: string;
  readonly findings: readonly Finding[];
}

/** Spells a command of ours for this daemon, between backticks. */
export type Hint = (words: string) => string;

export function warning(code: string, problem: string, remedy: string, device?: string): Finding {
  return { severity: 'warning', code, device, problem, remedy };
}

export function error(code: string, problem: string, remedy: string, device?: string): Finding {
  return { severity: 'error', code, device, problem, remedy };
}

const MIB = 2 ** 20;

/** The remedy of a pool that fits in `roomBytes` with some to spare, to follow another. Empty if no pool would. */
export function orSmallerPool(roomBytes: number, hint: Hint): string {
  // Two digits keep the command the same from one refresh of the dashboard to the next.
  const sizeMib = Number(Math.floor((0.9 * roomBytes) / MIB).toPrecision(2));
  return sizeMib > 0 ? `, or make the pool smaller: ${hint(`pool set --max-size ${sizeMib}M`)}` : '';
}
