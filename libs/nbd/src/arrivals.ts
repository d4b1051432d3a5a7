import { performance } from 'node:perf_hooks';
import { type Arrival, nextTicket } from '#block-device';

/** Once a paused socket is read again, the reset of a client that has left is given this long to come. */
const DOUBT_MS = 250;

/** Dates what is read from one socket. What was sent while the socket was paused may be much older than it looks. */
export class Arrivals {
  /** The pause that lasts, and those that have only just ended. */
  private readonly pauses: { readonly ticket: number; doubtUntilMs: number }[] = [];

  /** What has yet to be read is not older than this, unless it is recent. */
  get oldestTicket(): number {
    while (this.pauses.length > 0 && this.pauses[0].doubtUntilMs < performance.now()) this.pauses.shift();
    return this.pauses[0]?.ticket ?? Infinity;
  }

  /** Dates a read that has just been made. */
  next(recentTicket = Infinity): Arrival {
    const ticket = nextTicket();
    const earliestTicket = Math.min(ticket, recentTicket, this.oldestTicket);
    const doubtUntilMs = this.pauses.length > 0 ? performance.now() + DOUBT_MS : 0;
    return { ticket, earliestTicket, doubtUntilMs };
  }

  notePause(recentTicket: number): void {
    if (this.pauses.at(-1)?.doubtUntilMs !== Infinity)
      this.pauses.push({ ticket: recentTicket, doubtUntilMs: Infinity });
  }

  noteResume(): void {
    const last = this.pauses.at(-1);
    if (last?.doubtUntilMs === Infinity) last.doubtUntilMs = performance.now() + DOUBT_MS;
  }
}
