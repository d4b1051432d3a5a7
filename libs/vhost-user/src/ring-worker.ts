import type { Completion } from '#block-device';
import type { Commands } from './commands.js';
import type { GuestMemory } from './guest-memory.js';
import type { InflightLog } from './inflight.js';
import { Request } from './request.js';
import type { SplitRing } from './split-ring.js';
import type { WaitingRoom } from './waiting-room.js';

const ANSWERED_PER_LEFT = 3;
const LEAST_EARLY_ANSWERS = 6;

/**
 * Takes the requests of one ring and answers them, from a start of the queue to its next stop.
 *
 * After a kill, the next process must find exactly the unanswered requests. With an inflight log, that has them.
 * Without one, answers leave in the order of the requests, so that they are all those past the used index.
 * Either way the position comes from the ring: front ends disagree on which one to name after a reconnection.
 */
export class RingWorker {
  private usedIndex: number;
  private nextIndex: number;
  /** How many requests from `nextIndex` on are known to be there. */
  private knownCount = 0;
  private unannouncedCount = 0;
  /** The heads of the requests that an earlier process took. */
  private readonly leftovers: number[];
  private spare: Request;
  /** Those that wait, oldest first. */
  private readonly waiting = new Set<Request>();
  /** Those among them that can go on. */
  private readonly ready = new Set<Request>();
  private callCount = 0;

  /** @param onReady is called when a call to the device has ended */
  constructor(
    ring: SplitRing,
    private readonly log: InflightLog | undefined,
    private readonly memory: GuestMemory,
    private readonly commands: Commands,
    private readonly room: WaitingRoom,
    private readonly onReady: () => void,
  ) {
    this.usedIndex = ring.usedIndex;
    this.leftovers = log?.recover(this.usedIndex, ring.countFrom(this.usedIndex)) ?? [];
    this.nextIndex = (this.usedIndex + this.leftovers.length) & 0xffff;
    this.spare = new Request(memory);
  }

  /** The index of the first request that was never taken. */
  get position(): number {
    return this.nextIndex;
  }

  get isIdle(): boolean {
    return this.waiting.size === 0;
  }

  get isCallingDevice(): boolean {
    return this.callCount > 0;
  }

  /** Does a piece of one request that has waited. Tells whether there was one. */
  resumeOne(ring: SplitRing): boolean {
    if (this.ready.size === 0) return false;
    const request = this.ready.values().next().value as Request;
    const completion = this.commands.advance(request);
    this.ready.delete(request);
    this.follow(ring, request, completion);
    return true;
  }

  /** Starts one new request. Tells whether there was one. */
  takeOne(ring: SplitRing): boolean {
    const isLeftover = this.leftovers.length > 0;
    if (!isLeftover && (this.knownCount ||= ring.countFrom(this.nextIndex)) === 0) return false;
    const request = this.spare;
    const head = isLeftover ? this.leftovers[this.leftovers.length - 1] : ring.headAt(this.nextIndex);
    this.commands.begin(request, ring.descriptors, head);
    const completion = this.commands.advance(request);
    if (isLeftover) {
      this.leftovers.pop();
    } else {
      this.nextIndex = (this.nextIndex + 1) & 0xffff;
      this.knownCount--;
    }
    if (request.isFinished && !isLeftover && (this.log || this.waiting.size === 0)) {
      this.publish(ring, request);
    } else {
      this.spare = new Request(this.memory);
      this.log?.mark(head);
      this.waiting.add(request);
      this.room.enter(request);
      this.follow(ring, request, completion);
    }
    return true;
  }

  /** Whether the guest wants to be told of the answers since the last call. */
  announce(ring: SplitRing): boolean {
    const count = this.unannouncedCount;
    this.unannouncedCount = 0;
    return count > 0 && ring.wantsInterrupt(this.usedIndex, count);
  }

  /**
   * A guest takes a while to wake up. If it is told when a quarter of its requests are left, its next ones are there
   * before the ring runs dry. But an interrupt costs as much as several requests, so a few answers are not worth one.
   */
  isAnnouncementDue(ring: SplitRing): boolean {
    const count = this.unannouncedCount;
    if (count === 0 || count < ANSWERED_PER_LEFT * this.knownCount) return false;
    this.knownCount = ring.countFrom(this.nextIndex);
    return this.knownCount === 0 || count >= Math.max(LEAST_EARLY_ANSWERS, ANSWERED_PER_LEFT * this.knownCount);
  }

  get hasReadyRequests(): boolean {
    return this.ready.size > 0;
  }

  /** Asks for a kick at the next request, and tells whether there is one already. */
  awaitKick(ring: SplitRing): boolean {
    ring.askForKick(this.nextIndex);
    return this.leftovers.length > 0 || ring.countFrom(this.nextIndex) > 0;
  }

  /** Leaves the waiting requests unanswered, as a kill would. */
  abandon(): void {
    for (const request of this.waiting) this.room.leave(request);
    this.waiting.clear();
  }

  private follow(ring: SplitRing, request: Request, completion: Completion): void {
    if (completion) {
      this.callCount++;
      void completion.then(() => {
        this.callCount--;
        this.ready.add(request);
        this.onReady();
      });
    } else if (!request.isFinished) {
      this.ready.add(request);
    } else if (this.log) {
      this.log.beforeAnswer(request.head, this.usedIndex);
      this.answerWaiting(ring, request);
      this.log.afterAnswer(request.head);
    } else {
      for (const oldest of this.waiting) {
        if (!oldest.isFinished) break;
        this.answerWaiting(ring, oldest);
      }
    }
  }

  private answerWaiting(ring: SplitRing, request: Request): void {
    this.waiting.delete(request);
    this.room.leave(request);
    this.publish(ring, request);
  }

  private publish(ring: SplitRing, request: Request): void {
    ring.publish(this.usedIndex, request.head, request.writtenBytes);
    this.usedIndex = (this.usedIndex + 1) & 0xffff;
    this.unannouncedCount++;
  }
}
