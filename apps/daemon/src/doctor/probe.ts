import { endsWithin, systemClock } from '#system';

const PATIENCE_MS = 2000;

/**
 * Asks something of a disk or a store that may hang. Only one question is out at a time, so a hang costs one thread, and
 * delays only those who ask in its first moments.
 */
export class Probe<T> {
  private asking: Promise<T> | undefined;
  private deadlineMs = 0;

  constructor(private readonly ask: () => Promise<T>) {}

  /** Gives `undefined` if the answer is overdue. */
  async answer(): Promise<T | undefined> {
    if (!this.asking) {
      this.deadlineMs = systemClock.nowMs() + PATIENCE_MS;
      this.asking = this.ask().finally(() => (this.asking = undefined));
    }
    const { asking } = this;
    const leftMs = this.deadlineMs - systemClock.nowMs();
    return leftMs > 0 && (await endsWithin(asking, leftMs, systemClock)) ? asking : undefined;
  }
}
