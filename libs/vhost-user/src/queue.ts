import type { Commands } from './commands.js';
import type { VhostUserLog } from './context.js';
import type { Doorbell } from './doorbell.js';
import type { GuestMemory } from './guest-memory.js';
import type { InflightRegion } from './inflight.js';
import { Feature, RingFault } from './protocol.js';
import type { Rotation, Turntaker } from './rotation.js';
import { RingWorker } from './ring-worker.js';
import { SplitRing, type RingAddresses } from './split-ring.js';
import type { VhostUserStats } from './stats.js';
import type { WaitingRoom } from './waiting-room.js';

/** A front end replaces a region with two messages, and the guest runs meanwhile. A fault may thus pass by itself. */
const FAULT_REPORT_DELAY_MS = 200;

/** What the queues of one guest share. */
export interface Guest {
  readonly features: bigint;
  readonly inflight: InflightRegion | undefined;
  readonly memory: GuestMemory;
  readonly commands: Commands;
  readonly room: WaitingRoom;
  readonly rotation: Rotation;
  readonly stats: VhostUserStats;
  readonly log: VhostUserLog;
  /** Ends the connection, in a later turn. */
  dropSoon(reason: string): void;
}

/** One virtqueue: what the front end has said about it, and whether it runs. */
export class Queue implements Turntaker {
  // These change only while the queue is stopped.
  size = 0;
  addresses: RingAddresses | undefined;
  /** Where it stopped, or else what the front end last named. It is only ever reported back. */
  base = 0;
  isEnabled = false;

  private kick: Doorbell | undefined;
  private call: Doorbell | undefined;
  private error: Doorbell | undefined;
  private isRunning = false;
  private ring: SplitRing | undefined;
  private worker: RingWorker | undefined;
  private declinesKicks = false;
  private fault: { timer: NodeJS.Timeout; isReported: boolean } | undefined;
  private onStopped: (() => void) | undefined;

  constructor(
    private readonly index: number,
    private readonly guest: Guest,
  ) {}

  setKick(bell: Doorbell | undefined): void {
    this.kick?.close();
    this.kick = bell;
    bell?.listen(this.wake, () => this.guest.dropSoon('a descriptor for its kicks cannot be read'));
  }

  setCall(bell: Doorbell | undefined): void {
    this.call?.close();
    this.call = bell;
    // An interrupt may have gone to the old one after the front end stopped listening there.
    if (this.isRunning) bell?.ring();
  }

  setError(bell: Doorbell | undefined): void {
    this.error?.close();
    this.error = bell;
  }

  /** Runs the queue if the front end has said all that it takes. The ring is looked at without a kick. */
  startIfReady(): void {
    const isEnabled = this.isEnabled || !(this.guest.features & Feature.protocolFeatures);
    if (!isEnabled || !this.kick || !this.addresses || this.size === 0) return;
    this.isRunning = true;
    this.wake();
  }

  /** Answers what was taken, and then leaves the ring alone. Returns a promise if that takes time. */
  stop(): Promise<void> | undefined {
    if (this.hasSettled) return void this.halt();
    return new Promise((resolve) => (this.onStopped = resolve));
  }

  /** The guest's memory has changed. That may also have mended a fault. */
  forgetRing(): void {
    this.ring = undefined;
    this.clearFault();
    this.wake();
  }

  close(): void {
    this.halt();
    this.setKick(undefined);
    this.setCall(undefined);
    this.setError(undefined);
  }

  step(): boolean {
    if (!this.isRunning || this.fault) return false;
    try {
      const ring = this.ring ?? this.findRing();
      const worker = this.worker ?? this.startWorker(ring);
      if (!this.declinesKicks) ring.declineKicks();
      this.declinesKicks = true;
      const hasResumed = worker.resumeOne(ring);
      const hasTaken = this.mayTake && worker.takeOne(ring);
      if (worker.isAnnouncementDue(ring) && worker.announce(ring)) this.call?.ring();
      return hasTaken || hasResumed;
    } catch (error) {
      this.noteFault(error);
      return false;
    }
  }

  announce(): void {
    if (this.ring && this.worker?.announce(this.ring)) this.call?.ring();
    if (this.onStopped && this.hasSettled) this.halt();
  }

  fallAsleep(): boolean {
    const { ring, worker } = this;
    if (!this.isRunning || this.fault) return true;
    if (!ring || !worker || worker.hasReadyRequests) return false;
    try {
      this.declinesKicks = false;
      return !worker.awaitKick(ring) || !this.mayTake;
    } catch (error) {
      this.noteFault(error);
      return true;
    }
  }

  private get mayTake(): boolean {
    return !this.onStopped && !this.guest.room.isFull;
  }

  /** A broken ring can take no answers, but a write that is still on its way must not land after the next start. */
  private get hasSettled(): boolean {
    const { worker } = this;
    return !worker || worker.isIdle || (this.fault !== undefined && !worker.isCallingDevice);
  }

  private readonly wake = (): void => {
    if (this.isRunning) this.guest.rotation.wake(this);
  };

  private findRing(): SplitRing {
    const { memory, features } = this.guest;
    const hasEventIndexes = (features & Feature.eventIndex) !== 0n;
    return (this.ring = new SplitRing(memory, this.addresses as RingAddresses, this.size, hasEventIndexes));
  }

  private startWorker(ring: SplitRing): RingWorker {
    const { inflight, memory, commands, room } = this.guest;
    this.worker = new RingWorker(ring, inflight?.logOf(this.index, this.size), memory, commands, room, this.wake);
    // An earlier process may have died between an answer and its interrupt.
    this.call?.ring();
    return this.worker;
  }

  private halt(): void {
    this.base = this.worker?.position ?? this.base;
    this.worker?.abandon();
    this.isRunning = this.declinesKicks = false;
    this.ring = this.worker = undefined;
    this.clearFault();
    this.onStopped?.();
    this.onStopped = undefined;
  }

  private noteFault(error: unknown): void {
    if (!(error instanceof RingFault)) throw error;
    const report = (): void => {
      fault.isReported = true;
      this.guest.stats.brokenQueues++;
      this.error?.ring();
      const fields = { queue: this.index, reason: error.message };
      this.guest.log('error', 'A guest broke its vhost-user queue, which stands still until it is reset', fields);
    };
    const fault = (this.fault = { timer: setTimeout(report, FAULT_REPORT_DELAY_MS), isReported: false as boolean });
  }

  private clearFault(): void {
    clearTimeout(this.fault?.timer);
    if (this.fault?.isReported) this.guest.stats.brokenQueues--;
    this.fault = undefined;
  }
}
