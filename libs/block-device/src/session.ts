import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { allFinished, codeOf } from '#system';
import type { BlockDevice, Completion, OpenExport, ZeroOptions } from './block-device.js';
import type { Change, WriteOrder, Writer } from './write-order.js';

/** The more calls wait for a busy device, the longer each pauses, or their tries would take all the other devices' time. */
const BUSY_PAUSE_MS = { least: 50, forEachCall: 2, most: 2000 };

/** When the first byte of a request reached the server, in tickets. */
export interface Arrival {
  /** When the byte was read. */
  readonly ticket: number;
  /** From when on it may have lain unread. Whether it is older than a change that came in between is not known. */
  readonly earliestTicket: number;
  /** If the client has left, that should show by this time, on the clock of `performance`. */
  readonly doubtUntilMs: number;
}

/** The connection behind a session. */
export interface Client {
  /** No request that has yet to reach the device has an `earliestTicket` below this. */
  oldestTicket(): number;
  /** Whether nobody is waiting for the answers any more. It may cost a system call. */
  hasLeft(): boolean;
}

/** Gives the device the part of a change that runs from `start` to `end`. */
type Apply = (start: number, end: number) => Completion;

/**
 * One connection's use of a device. Its changes spare what others have written since they arrived (see write-order.ts),
 * and its calls wait while the device is busy. A call fails with `ESHUTDOWN` if it must not run any more.
 */
export class Session implements Writer {
  forgottenTicket = 0;
  readonly device: BlockDevice;
  readonly order: WriteOrder;

  constructor(
    private readonly opened: OpenExport,
    private readonly client: Client,
  ) {
    this.device = opened.device;
    this.order = opened.order;
    this.order.writers.add(this);
  }

  oldestTicket(): number {
    return this.client.oldestTicket();
  }

  read(offset: number, target: Uint8Array): Completion {
    try {
      return this.device.read(offset, target);
    } catch (error) {
      return this.pauseIfBusy(error).then(() => this.read(offset, target));
    }
  }

  write(arrival: Arrival, offset: number, data: Uint8Array): Completion {
    try {
      if (this.isUnrivalled(arrival, offset, data.length)) {
        return this.recorded(arrival, offset, data.length, this.device.write(offset, data));
      }
    } catch (error) {
      if (!isBusy(error)) throw error;
    }
    return this.writeInTurns(arrival, offset, new Uint8Array(data));
  }

  writeInTurns(arrival: Arrival, offset: number, data: Uint8Array): Promise<void> {
    return this.inOrder(arrival, offset, offset + data.length, (start, end) =>
      this.device.writeInTurns(start, data.subarray(start - offset, end - offset)),
    );
  }

  zero(arrival: Arrival, offset: number, length: number, options?: ZeroOptions): Completion {
    try {
      if (this.isUnrivalled(arrival, offset, length)) {
        return this.recorded(arrival, offset, length, this.device.zero(offset, length, options));
      }
    } catch (error) {
      if (!isBusy(error)) throw error;
    }
    return this.inOrder(arrival, offset, offset + length, (start, end) =>
      this.device.zero(start, end - start, options),
    );
  }

  close(): void {
    this.order.writers.delete(this);
    this.order.sweepSoon();
    this.opened.close();
  }

  private isUnrivalled({ ticket, earliestTicket }: Arrival, offset: number, length: number): boolean {
    if (ticket < this.forgottenTicket) return false;
    if (this.order.isEmpty) return true;
    this.order.sweepSoon();
    return this.order.rivalsOf(this, earliestTicket, offset, offset + length).length === 0;
  }

  private recorded({ ticket }: Arrival, offset: number, length: number, completion: Completion): Completion {
    if (this.order.writers.size > 1)
      this.order.record(offset, length, completion?.then(() => true) ?? true, this, ticket);
    return completion;
  }

  private async inOrder(arrival: Arrival, offset: number, end: number, apply: Apply): Promise<void> {
    for (let hasDoubted = false; ; this.expectClient()) {
      if (arrival.ticket < this.forgottenTicket) throw abandoned('it waited while too many other writes went by');
      const rivals = this.order.rivalsOf(this, arrival.earliestTicket, offset, end);
      const newer = rivals.filter(({ arrivalTicket }) => arrivalTicket > arrival.ticket);
      const unfinished = newer.find(({ outcome }) => outcome !== true);
      if (unfinished) {
        // If the newer change fails, its bytes are ours to write after all.
        await unfinished.outcome;
      } else if (newer.length < rivals.length && !hasDoubted) {
        hasDoubted = true;
        await outwaitDoubt(arrival);
      } else {
        const parts = gapsBetween(newer, offset, end).map(async ([start, stop]) =>
          this.recorded(arrival, start, stop - start, apply(start, stop)),
        );
        try {
          return void (await allFinished(parts));
        } catch (error) {
          await this.pauseIfBusy(error);
        }
      }
    }
  }

  private pauseIfBusy(error: unknown): Promise<void> {
    if (!isBusy(error)) throw error;
    const { least, forEachCall, most } = BUSY_PAUSE_MS;
    return sleep(Math.min(most, least + forEachCall * this.order.pausedCount++)).then(() => {
      this.order.pausedCount--;
      this.expectClient();
    });
  }

  private expectClient(): void {
    if (this.client.hasLeft()) throw abandoned('its client has left');
  }
}

/**
 * A change that was read after its rival may be a live client's newer one, or a departed client's older one. The end of
 * the connection is then close behind it.
 */
async function outwaitDoubt({ doubtUntilMs }: Arrival): Promise<void> {
  if (doubtUntilMs > performance.now()) await sleep(doubtUntilMs - performance.now());
  // The first ends this turn, and the second lets every socket be read once more.
  await nextTurn();
  await nextTurn();
}

/** The parts of a range that none of the changes covers. */
function gapsBetween(changes: Change[], offset: number, end: number): [start: number, end: number][] {
  const gaps: [number, number][] = [];
  for (const change of changes.sort((a, b) => a.offset - b.offset)) {
    if (change.offset > offset) gaps.push([offset, change.offset]);
    offset = Math.max(offset, change.end);
  }
  if (offset < end) gaps.push([offset, end]);
  return gaps;
}

function isBusy(error: unknown): boolean {
  return codeOf(error) === 'EAGAIN';
}

export function abandoned(reason: string): Error {
  return Object.assign(new Error(reason), { code: 'ESHUTDOWN' });
}
