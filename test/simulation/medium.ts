import { injected, type World } from './world.js';

/** What the simulated backing stores have in common: calls take time and fail, and each fault is written down. */
export abstract class Medium {
  readonly usedBytes = 0;
  readonly metadataBytes = 0;
  /** When a call last failed or gave wrong bytes. */
  lastFaultMoment = -1;
  /** When the page of a slot was damaged for good. */
  readonly damagedAt = new Map<number, number>();

  protected isOpen = false;

  constructor(protected readonly world: World) {}

  crash(): void {
    this.isOpen = false;
  }

  /** Waits as long as the call takes, and tells whether it is to fail. */
  protected async fails(call: string): Promise<boolean> {
    this.world.check(this.isOpen, `A closed store was asked to ${call}`);
    await this.world.delay();
    return this.world.strikes('io', `fault: ${call} fails`);
  }

  protected failure(code = 'EIO'): Error {
    this.lastFaultMoment = ++this.world.moment;
    return injected(code);
  }

  protected damage(slot: number): void {
    this.damagedAt.set(slot, ++this.world.moment);
  }

  /** A copy with one bit flipped. */
  protected flipped(bytes: Uint8Array): Buffer {
    const copy = Buffer.from(bytes);
    copy[this.world.random.below(copy.length)] ^= 1 << this.world.random.below(8);
    this.lastFaultMoment = ++this.world.moment;
    return copy;
  }
}
