import { PAGE_SIZE } from '#system';
import type { ImageMedium } from './image-medium.js';
import type { Medium } from './medium.js';
import { isSamePage, ZERO_PAGE } from './palette.js';
import type { World } from './world.js';

/** A page whose bytes the cache does not promise. */
const UNKNOWN = new Uint8Array(PAGE_SIZE);

/** What one device must hold: a plain map of pages. */
export class Model {
  readonly pages = new Map<number, Uint8Array>();
  /** Every change that had ended by this moment is durable. */
  flushedAt = -1;

  /** When the last change of a slot ended, successful or not. */
  private readonly changedAt = new Map<number, number>();

  constructor(
    private readonly world: World,
    private readonly name: string,
    private readonly medium: Medium | undefined,
  ) {}

  pageAt(slot: number): Uint8Array {
    return this.pages.get(slot) ?? ZERO_PAGE;
  }

  put(slot: number, page: Uint8Array, calledAt: number): void {
    this.pages.set(slot, page);
    this.touch(slot);
    if ((this.medium?.damagedAt.get(slot) ?? Infinity) < calledAt) this.medium?.damagedAt.delete(slot);
  }

  touch(slot: number): void {
    this.changedAt.set(slot, ++this.world.moment);
  }

  forget(slot: number): void {
    this.pages.set(slot, UNKNOWN);
    this.touch(slot);
  }

  /** Changes part of one page. */
  patch(offset: number, data: Uint8Array, calledAt: number): void {
    const slot = Math.floor(offset / PAGE_SIZE);
    if (this.pageAt(slot) === UNKNOWN) return this.touch(slot);
    const page = Buffer.from(this.pageAt(slot));
    page.set(data, offset % PAGE_SIZE);
    this.put(slot, page, calledAt);
  }

  clear(firstSlot: number, slotCount: number, calledAt: number): void {
    const slots =
      slotCount > 64 ? [...this.pages.keys()] : Array.from({ length: slotCount }, (_, at) => firstSlot + at);
    for (const slot of slots) {
      if (slot < firstSlot || slot >= firstSlot + slotCount || !this.pages.has(slot)) continue;
      this.put(slot, ZERO_PAGE, calledAt);
      this.pages.delete(slot);
    }
  }

  isDamaged(firstSlot: number, slotCount: number): boolean {
    for (const slot of this.medium?.damagedAt.keys() ?? []) {
      if (slot >= firstSlot && slot < firstSlot + slotCount) return true;
    }
    return false;
  }

  checkBytes(offset: number, bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length;) {
      const [slot, start] = [Math.floor((offset + done) / PAGE_SIZE), (offset + done) % PAGE_SIZE];
      const length = Math.min(PAGE_SIZE - start, bytes.length - done);
      const page = this.pageAt(slot);
      const isRight =
        page === UNKNOWN || isSamePage(page.subarray(start, start + length), bytes.subarray(done, done + length));
      this.world.check(isRight, () => `Page ${slot} of ${this.name} has wrong bytes`);
      done += length;
    }
  }

  checkFree(slot: number): void {
    const page = this.pageAt(slot);
    this.world.check(
      page === UNKNOWN || isSamePage(page, ZERO_PAGE),
      `Page ${slot} of ${this.name} was given out twice`,
    );
  }

  /** What was flushed, and has been left alone since, must be on the disk. */
  checkDurable(image: ImageMedium, isChanging: (slot: number) => boolean): void {
    for (const [slot, changedAt] of this.changedAt) {
      const page = this.pageAt(slot);
      if (changedAt > this.flushedAt || page === UNKNOWN || isChanging(slot) || image.damagedAt.has(slot)) continue;
      const isDurable = isSamePage(page, image.disk.get(slot) ?? ZERO_PAGE);
      this.world.check(isDurable, () => `Page ${slot} of ${this.name} was flushed, but is not on the disk`);
    }
  }

  /** After a crash, the device has what its image has, or nothing. */
  startOver(image: ImageMedium | undefined): void {
    for (const map of [this.pages, this.changedAt, this.medium?.damagedAt]) map?.clear();
    if (image) for (const slot of image.usedSlots()) this.pages.set(slot, image.pageAt(slot));
  }
}
