// A client that loses its connection sends its unanswered writes again on another, and goes on to newer ones. The server
// may not know yet, and still hold the old writes in a queue. It cannot tell them from those of a client that is only slow.
//
// So a change counts from the moment at which it arrived, however late it runs:
//
//   connection A   --- write arrives, and waits ----------------------- runs, but leaves out B's bytes
//   connection B   --------------------------- write arrives and runs
//
// The result is as if A's write had run at once, and that is right for a slow client too.

/** Past this many changes the older half is forgotten. */
const MAX_CHANGES = 2 ** 18;

let lastTicket = 0;

/** A moment, as a number that is larger than all before it. */
export function nextTicket(): number {
  return ++lastTicket;
}

/** A connection that may hold changes back. */
export interface Writer {
  /** It has no use for changes from before this ticket. */
  oldestTicket(): number;
  /** Changes up to this ticket have been forgotten, though it may have had a use for them. */
  forgottenTicket: number;
}

/** A write, a trim or a write of zeros that the device has been given. */
export interface Change {
  readonly offset: number;
  readonly end: number;
  readonly writer: Writer | undefined;
  readonly arrivalTicket: number;
  readonly startTicket: number;
  /** Whether it took effect, or else a promise that resolves when that is known. */
  outcome: boolean | Promise<unknown>;
}

/** The changes to one device, over every transport, that an older one which has yet to run could undo. */
export class WriteOrder {
  /** From about the start of the event loop's last turn. Input that came earlier has been read, unless it was paused. */
  recentTicket = nextTicket();
  readonly writers = new Set<Writer>();
  /** The calls of all the device's sessions that wait because it is busy. */
  pausedCount = 0;
  /** In the order of their starts. */
  private readonly changes: Change[] = [];
  private turnTicket = this.recentTicket;
  private sweepsDue = 0;

  get isEmpty(): boolean {
    return this.changes.length === 0;
  }

  /** To be called as soon as the device has been given the change. `outcome` tells whether it took effect. */
  record(offset: number, length: number, outcome: true | Promise<boolean>, writer?: Writer, ticket?: number): void {
    const startTicket = nextTicket();
    const arrivalTicket = ticket ?? startTicket;
    const change: Change = { offset, end: offset + length, writer, arrivalTicket, startTicket, outcome };
    if (outcome !== true) change.outcome = outcome.catch(() => false).then((isDone) => (change.outcome = isDone));
    if (this.changes.push(change) > MAX_CHANGES) this.forgetOlderHalf();
    this.sweepSoon();
  }

  /** The changes of others that arrived after `ticket`, touch the range and have not failed. */
  rivalsOf(writer: Writer, ticket: number, offset: number, end: number): Change[] {
    const rivals: Change[] = [];
    for (let index = this.changes.length - 1; index >= 0 && this.changes[index].startTicket > ticket; index--) {
      const change = this.changes[index];
      const isRival = change.offset < end && change.end > offset && change.writer !== writer;
      if (isRival && change.arrivalTicket > ticket && change.outcome) rivals.push(change);
    }
    return rivals;
  }

  /** A change stays recent for two turns. */
  sweepSoon(): void {
    if (this.sweepsDue === 0) setImmediate(this.sweep);
    this.sweepsDue = 2;
  }

  private readonly sweep = (): void => {
    this.recentTicket = this.turnTicket;
    this.turnTicket = nextTicket();
    let neededTicket = this.recentTicket;
    for (const writer of this.writers) neededTicket = Math.min(neededTicket, writer.oldestTicket());
    const firstNeeded = this.changes.findIndex(({ startTicket }) => startTicket > neededTicket);
    this.changes.splice(0, firstNeeded < 0 ? Infinity : firstNeeded);
    if (--this.sweepsDue > 0) setImmediate(this.sweep);
  };

  private forgetOlderHalf(): void {
    const forgotten = this.changes.splice(0, MAX_CHANGES / 2);
    for (const writer of this.writers) {
      writer.forgottenTicket =
        forgotten.findLast((change) => change.writer !== writer)?.startTicket ?? writer.forgottenTicket;
    }
  }
}
