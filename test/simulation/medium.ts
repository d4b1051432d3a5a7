import { injected, type World } from './world.js';

/** What the simulated backing stores have in common: calls take time, fail and hang, and each fault is written down. */
export abstract class Medium {
  readonly usedBytes = 0;
  readonly metadataBytes = 0;
  /** When the page of a slot was damaged for good. */
  readonly damagedAt = new Map<number, number>();

  protected isOpen = false;
  /** The calls that hang, if the store does. */
  private sleepers: (() => void)[] | undefined;
  /** How many calls have hung and not ended yet. */
  protected lateCount = 0;
  private faultMoment = -1;

  constructor(protected readonly world: World) {}

  /** When a call last failed, gave wrong bytes or hung. */
  get lastFaultMoment(): number {
    return this.lateCount > 0 ? Infinity : this.faultMoment;
  }

  get isHung(): boolean {
    return this.sleepers !== undefined;
  }

  /** From now on no call ends until `wake`. */
  hang(): void {
    this.sleepers ??= [];
  }

  /** Resolves when the calls that hung have ended. */
  async wake(): Promise<void> {
    for (const wake of this.sleepers ?? []) wake();
    this.sleepers = undefined;
    while (this.lateCount > 0) await this.world.nextTurn();
  }

  crash(): void {
    [this.isOpen, this.sleepers, this.lateCount] = [false, undefined, 0];
  }

  /** Waits as long as the call takes, and tells whether it is to fail. */
  protected async fails(call: string): Promise<boolean> {
    this.world.check(this.isOpen, `A closed store was asked to ${call}`);
    const { sleepers } = this;
    if (sleepers) {
      this.world.reach(`fault: ${call} hangs`);
      this.lateCount++;
      await new Promise<void>((wake) => sleepers.push(wake));
    }
    await this.world.delay();
    if (sleepers) [this.lateCount, this.faultMoment] = [this.lateCount - 1, ++this.world.moment];
    return this.world.strikes('io', `fault: ${call} fails`);
  }

  protected failure(code = 'EIO'): Error {
    this.faultMoment = ++this.world.moment;
    return injected(code);
  }

  protected damage(slot: number): void {
    this.damagedAt.set(slot, ++this.world.moment);
  }

  /** A copy with one bit flipped. */
  protected flipped(bytes: Uint8Array): Buffer {
    const copy = Buffer.from(bytes);
    copy[this.world.random.below(copy.length)] ^= 1 << this.world.random.below(8);
    this.faultMoment = ++this.world.moment;
    return copy;
  }
}
