import { performance } from 'node:perf_hooks';
import { TurnShare, type Scheduler } from '#block-device';
import type { WaitingRoom } from './waiting-room.js';

const SPIN_MS = 0.02;

export interface Turntaker {
  /** Does a short piece of work, and tells whether there was any. */
  step(): boolean;
  /** Tells the guest of the answers so far. */
  announce(): void;
  /** Arranges to be woken by the next request. Returns false if there is work already. */
  fallAsleep(): boolean;
}

/**
 * Serves one guest's queues, a request from each in turn. Together they get the share of the event loop that one NBD
 * connection gets. While requests come quickly the rings are polled, which spares the guest its kicks and us our sleep.
 */
export class Rotation {
  private awake: Turntaker[] = [];
  /** Asleep, though they may have requests: the waiting room was full. */
  private readonly shutOut = new Set<Turntaker>();
  private cursor = 0;
  private lastWorkMs = -Infinity;
  private lastTurnEndMs = -Infinity;
  private pollUntilMs = 0;
  private readonly share: TurnShare;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly pollMs: number,
    private readonly room: WaitingRoom,
    private readonly onFailure: (error: unknown) => void,
  ) {
    this.share = new TurnShare(scheduler);
  }

  wake(queue: Turntaker): void {
    if (!this.awake.includes(queue)) this.awake.push(queue);
    this.scheduler.defer(this.takeTurn);
  }

  private readonly takeTurn = (): void => {
    try {
      const startMs = performance.now();
      let stepCount = this.work();
      // A turn of the event loop takes nearly as long as a request. If the last one had nothing else to do, skip a few.
      if (startMs - this.lastTurnEndMs < SPIN_MS / 2) {
        const spinUntilMs = Math.min(this.pollUntilMs, startMs + SPIN_MS);
        while (stepCount === 0 && performance.now() < spinUntilMs) stepCount = this.work();
      }
      for (const queue of this.awake) queue.announce();
      const endMs = (this.lastTurnEndMs = performance.now());
      if (stepCount > 0) {
        // When requests come further apart than a poll lasts, polling would catch nothing.
        this.pollUntilMs = startMs - this.lastWorkMs < this.pollMs ? endMs + this.pollMs : 0;
        this.lastWorkMs = endMs;
      }
      if (endMs >= this.pollUntilMs) this.sendToSleep();
      if (this.shutOut.size > 0 && !this.room.isFull) this.letIn();
      if (this.awake.length > 0) this.scheduler.defer(this.takeTurn);
    } catch (error) {
      this.onFailure(error);
    }
  };

  /** Goes round until no queue has work, or the share is spent. Returns the number of steps. */
  private work(): number {
    const { awake, share } = this;
    let stepCount = 0;
    share.startWork();
    for (let idleCount = 0; idleCount < awake.length;) {
      this.cursor = (this.cursor + 1) % awake.length;
      idleCount = awake[this.cursor].step() ? 0 : idleCount + 1;
      if (idleCount === 0 && share.isSpent(++stepCount)) break;
    }
    return stepCount;
  }

  private sendToSleep(): void {
    if (this.room.isFull) for (const queue of this.awake) this.shutOut.add(queue);
    this.awake = this.awake.filter((queue) => !queue.fallAsleep());
  }

  private letIn(): void {
    for (const queue of this.shutOut) this.wake(queue);
    this.shutOut.clear();
  }
}
