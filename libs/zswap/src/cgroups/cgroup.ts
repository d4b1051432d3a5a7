import { PAGE_SIZE } from '#system';

/** How many times its limit a cgroup may take of the pool. Only a driver with large blocks rounds up that much. */
const MAX_ROUNDING = 2;

/** Pages moved, under Linux's names: `zswp` is RAM, and `pswp` a backing store directly. */
export class CgroupEvents {
  zswpin = 0;
  zswpout = 0;
  zswpwb = 0;
  pswpin = 0;
  pswpout = 0;
  /** Folios that this cgroup's limit refused. */
  refusals = 0;

  add(other: CgroupEvents): void {
    for (const name of Object.keys(other) as Exclude<keyof CgroupEvents, 'add'>[]) this[name] += other[name];
  }
}

/** A tenant, or a group of tenants. */
export class Cgroup {
  maxBytes = Infinity;
  writeback = true;
  /** The compressed bytes of the whole subtree. */
  chargedBytes = 0;
  /** The same as the driver rounds it up. */
  footprintBytes = 0;
  readonly children = new Set<Cgroup>();
  isRemoved = false;
  /** This cgroup's own, with those of its removed children. */
  readonly events = new CgroupEvents();

  constructor(
    readonly path: string,
    readonly parent: Cgroup | undefined,
    readonly serial: number,
  ) {}

  /** As in Linux, a limit counts in whole pages. */
  get limitBytes(): number {
    return Math.floor(this.maxBytes / PAGE_SIZE) * PAGE_SIZE;
  }

  /** What counts towards the limit. */
  get countedBytes(): number {
    return Math.max(this.chargedBytes, Math.floor(this.footprintBytes / MAX_ROUNDING));
  }

  /** The most by which this cgroup or an ancestor is over its limit. */
  get overshootBytes(): number {
    return Math.max(this.countedBytes - this.limitBytes, this.parent?.overshootBytes ?? -Infinity);
  }

  get isFull(): boolean {
    return this.maxBytes < Infinity && this.countedBytes >= this.limitBytes;
  }

  get mayWriteBack(): boolean {
    return this.writeback && (this.parent?.mayWriteBack ?? true);
  }

  /** The cgroup that now answers for this one's pages. */
  get heir(): Cgroup {
    return this.isRemoved && this.parent ? this.parent.heir : this;
  }

  /** The nearest cgroup, from this one upwards, that is at its limit. */
  findFull(): Cgroup | undefined {
    return this.isFull ? this : this.parent?.findFull();
  }

  charge(sizeBytes: number, footprintBytes: number): void {
    this.chargedBytes += sizeBytes;
    this.footprintBytes += footprintBytes;
    this.parent?.charge(sizeBytes, footprintBytes);
  }

  /** This cgroup and its descendants. Parents come before their children. */
  subtree(): Cgroup[] {
    const found: Cgroup[] = [this];
    for (const { children } of found) found.push(...children);
    return found;
  }

  isWithin(ancestor: Cgroup): boolean {
    return this === ancestor || (this.parent?.isWithin(ancestor) ?? false);
  }
}
