import { PAGE_SIZE } from '#system';
import type { Device, Refusal, ZswapError } from '#zswap';
import { ImageMedium } from './image-medium.js';
import { Model } from './model.js';
import type { PackedMedium } from './packed-medium.js';
import type { World } from './world.js';

/** How a call ended: with a value, which may be a refusal, or with an error. */
export interface Outcome {
  readonly value?: unknown;
  readonly error?: ZswapError;
}

export interface Request {
  readonly firstSlot: number;
  readonly slotCount: number;
  readonly isChange: boolean;
  /** Whether it can hold pages that no slot shows while it waits. */
  readonly takesTurns?: boolean;
  /** Whether it starts over after waiting, and so may find that the device has been closed. */
  readonly startsOver?: boolean;
  call(device: Device): unknown;
  /** Compares a success with the model. */
  verify?(value: unknown): void;
  /** Brings the model up to date after a success. */
  apply?(calledAt: number, value: unknown): void;
  /** The same after a failure, for the few requests that are not whole or nothing. */
  applyInPart?(calledAt: number): void;
}

interface Pending {
  readonly request: Request;
  readonly calledAt: number;
  outcome?: Outcome;
}

export const MAX_FOLIO_PAGES = 40;
export const MAX_PENDING_REQUESTS = 24;

const FAULT_REASONS = ['backing_failed', 'backing_full', 'corrupt_page', 'driver_failed', 'save_failed'];

/** Sends overlapping requests to one device, and holds their outcomes against the model in the order of the calls. */
export class Client {
  readonly model: Model;
  readonly image: ImageMedium | undefined;
  device!: Device;
  /** Requests from the oldest that has not ended on. */
  pending: Pending[] = [];
  /** How many calls of `storeAnywhere` are under way. */
  placingCount = 0;

  private readonly targets = Array.from(
    { length: MAX_PENDING_REQUESTS },
    () => new Uint8Array(MAX_FOLIO_PAGES * PAGE_SIZE),
  );
  private nextTarget = 0;
  private readonly running = new Set<Promise<unknown>>();

  /** @param firstSlot where most requests go */
  constructor(
    private readonly world: World,
    readonly name: string,
    readonly medium: PackedMedium | ImageMedium | undefined,
    readonly slotCount: number,
    readonly firstSlot: number,
  ) {
    this.model = new Model(world, name, medium);
    this.image = medium instanceof ImageMedium ? medium : undefined;
  }

  /** Rubbish to read into, which no pending request uses. */
  target(sizeBytes: number): Uint8Array {
    this.nextTarget = this.pending.length === 0 ? 0 : (this.nextTarget + 1) % MAX_PENDING_REQUESTS;
    return this.targets[this.nextTarget].subarray(0, sizeBytes).fill(0xee);
  }

  /** Returns the outcome if there is one at once. */
  send(request: Request): Outcome | undefined {
    const entry: Pending = { request, calledAt: ++this.world.moment, outcome: undefined };
    if (this.pending.some((other) => !other.outcome && overlap(other.request, request))) {
      this.world.reach('request waits for another');
    }
    this.pending.push(entry);
    this.watch(
      () => request.call(this.device),
      (outcome) => {
        entry.outcome = outcome;
        while (this.pending[0]?.outcome) this.conclude(this.pending.shift() as Pending);
      },
    );
    return entry.outcome;
  }

  /** Runs a call that changes no page's bytes. */
  command<T>(call: (device: Device) => T, onSuccess?: (value: Awaited<T>, calledAt: number) => void): void {
    const calledAt = ++this.world.moment;
    this.watch(
      () => call(this.device),
      ({ value, error }) => {
        if (error) this.checkExplained(error, calledAt, 0, this.slotCount);
        else onSuccess?.(value as Awaited<T>, calledAt);
      },
    );
  }

  flush(): void {
    this.command(
      (device) => device.flush(),
      (_, calledAt) => {
        this.model.flushedAt = Math.max(this.model.flushedAt, calledAt);
        this.checkDurable();
        if (this.image) this.world.reach('flush');
      },
    );
  }

  checkDurable(): void {
    const changes = this.pending.map(({ request }) => request).filter(({ isChange }) => isChange);
    const isChanging = (slot: number) => changes.some((change) => overlap(change, { firstSlot: slot, slotCount: 1 }));
    if (this.image) this.model.checkDurable(this.image, isChanging);
  }

  /** Resolves when every call has ended. This wakes the device's own store, and no other. */
  async idle(): Promise<void> {
    await this.medium?.wake();
    while (this.running.size > 0) await Promise.all(this.running);
  }

  /** Reads every page that the model has. */
  async sweep(): Promise<void> {
    for (const firstSlot of [...this.model.pages.keys()]) {
      const page = Buffer.allocUnsafe(PAGE_SIZE);
      const verify = () => this.model.checkBytes(firstSlot * PAGE_SIZE, page);
      this.send({ firstSlot, slotCount: 1, isChange: false, call: (device) => device.load(firstSlot, page), verify });
    }
    await this.world.finish(this.idle());
  }

  /** What was acknowledged counts, even if an earlier request never ended. */
  crash(): void {
    this.checkDurable();
    this.medium?.crash();
    for (const { request, outcome, calledAt } of this.pending.splice(0)) {
      if (outcome && !failureOf(outcome)) request.apply?.(calledAt, outcome.value);
    }
    this.running.clear();
    this.placingCount = 0;
  }

  private watch(call: () => unknown, end: (outcome: Outcome) => void): void {
    let value: unknown;
    try {
      value = call();
    } catch (error) {
      return end({ error: error as ZswapError });
    }
    if (!(value instanceof Promise)) return end({ value });
    const running: Promise<unknown> = value
      .then(
        (value) => end({ value }),
        (error) => end({ error }),
      )
      .catch((error) => this.world.fail(error))
      .finally(() => this.running.delete(running));
    this.running.add(running);
  }

  private conclude({ request, calledAt, outcome = {} }: Pending): void {
    const failure = failureOf(outcome);
    if (!failure) {
      request.verify?.(outcome.value);
      return request.apply?.(calledAt, outcome.value);
    }
    this.world.reach(`${outcome.error ? 'error' : 'refusal'}: ${failure.reason}`);
    if (request.startsOver && failure.reason === 'closed') return;
    const { firstSlot, slotCount } = request;
    if (outcome.error || FAULT_REASONS.includes(failure.reason))
      this.checkExplained(failure, calledAt, firstSlot, slotCount);
    if (!failure.message.startsWith('Cannot mark')) request.applyInPart?.(calledAt);
    // A failed write may be on the disk in part, until the next flush.
    if (request.isChange && slotCount <= 512) for (let at = 0; at < slotCount; at++) this.model.touch(firstSlot + at);
  }

  private checkExplained(failure: Refusal | ZswapError, calledAt: number, firstSlot: number, slotCount: number): void {
    if (failure.message.includes('injected ESRCH')) return;
    const lastFaultMoment = Math.max(this.world.lastFaultMoment, this.medium?.lastFaultMoment ?? -1);
    const isExplained = lastFaultMoment > calledAt || this.model.isDamaged(firstSlot, slotCount);
    this.world.check(
      FAULT_REASONS.includes(failure.reason) && isExplained,
      () => `No fault explains this failure on ${this.name}: ${(failure as Error).stack ?? failure.message}`,
    );
  }
}

export function failureOf({ value, error }: Outcome): Refusal | ZswapError | undefined {
  return error ?? (typeof value === 'object' && value !== null && 'reason' in value ? (value as Refusal) : undefined);
}

function overlap(a: Pick<Request, 'firstSlot' | 'slotCount'>, b: Pick<Request, 'firstSlot' | 'slotCount'>): boolean {
  return a.firstSlot < b.firstSlot + b.slotCount && b.firstSlot < a.firstSlot + a.slotCount;
}
