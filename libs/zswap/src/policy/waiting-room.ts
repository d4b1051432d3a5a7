import type { Clock } from '#system';

interface Waiter {
  readonly rank: number;
  answer(mayHaveRoom: boolean): void;
}

/** The stores that wait for room under one limit. */
export class WaitingRoom {
  private readonly waiters = new Set<Waiter>();

  constructor(private readonly clock: Clock) {}

  /** Resolves to what `wake` is told, or to false at the deadline. */
  wait(rank: number, deadlineMs: number): Promise<boolean> {
    return new Promise((resolve) => {
      const waiter: Waiter = {
        rank,
        answer: (mayHaveRoom) => {
          cancel();
          this.waiters.delete(waiter);
          resolve(mayHaveRoom);
        },
      };
      const cancel = this.clock.alarm(Math.max(0, deadlineMs - this.clock.nowMs()), () => waiter.answer(false));
      this.waiters.add(waiter);
    });
  }

  /** Lower ranks go first. */
  wake(mayHaveRoom: boolean): void {
    if (this.waiters.size === 0) return;
    for (const waiter of [...this.waiters].sort((a, b) => a.rank - b.rank)) waiter.answer(mayHaveRoom);
  }
}
