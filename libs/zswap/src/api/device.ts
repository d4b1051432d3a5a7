import { isUint8Array } from 'node:util/types';
import { andThen, PAGE_SIZE, type Eventually } from '#system';
import type { CgroupTree } from '../cgroups/cgroup-tree.js';
import type { Cgroup } from '../cgroups/cgroup.js';
import { checkChoice, checkWhole } from '../checks.js';
import type { DeviceParts } from '../devices/device-parts.js';
import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import { PAGE_TYPES, type PageType } from '../pages/contents.js';
import type { Maintenance } from '../policy/maintenance.js';
import type { Reclaimer, WritebackResult } from '../policy/reclaimer.js';
import type { RecompressOptions, Recompressor } from '../policy/recompressor.js';
import type { RecompressionResult } from '../policy/regrouper.js';
import type { Refusal, StoreResult } from '../refusal.js';
import type { Encrypter } from '../saved-state/encrypter.js';
import type { Lifecycle } from '../saved-state/lifecycle.js';
import { slotCountOf } from './byte-ranges.js';
import type { DeviceSettings } from './device-options.js';
import type { BlockStatePage, DeviceMap, DeviceReports, DeviceStats } from './device-reports.js';
import type { Requests } from './requests.js';

/** How far `extentAt` follows a run of pages in one call. */
const MAX_EXTENT_SLOTS = 1024;

/** `{}` means every page. */
export interface WritebackOptions {
  readonly type?: PageType;
  readonly firstSlot?: number;
  readonly slotCount?: number;
}

/**
 * A range of 4 KiB slots. A request is answered at once when RAM is enough, and with a promise when it needs a
 * backing store; `await` takes both. Requests on the same slots take effect in the order of the calls. Data to be
 * stored may be reused as soon as the call returns.
 */
export class Device {
  readonly name: string;

  /** @internal */
  constructor(
    /** @internal */
    readonly parts: DeviceParts,
    private readonly requests: Requests,
    /** @internal */
    readonly lifecycle: Lifecycle,
    private readonly reports: DeviceReports,
    private readonly encrypter: Encrypter,
    private readonly cgroups: CgroupTree,
    private readonly reclaimer: Reclaimer,
    private readonly recompressor: Recompressor,
    private readonly maintenance: Maintenance,
  ) {
    this.name = parts.name;
  }

  get sizeBytes(): number {
    return this.parts.slots.count * PAGE_SIZE;
  }

  /** The path of the cgroup that pays for pages which name none. */
  get cgroup(): string {
    return this.parts.home.heir.path;
  }

  /** Whether a crash has lost the device's pages. It then refuses every request until it is reset. */
  get hasLostPages(): boolean {
    return this.lifecycle.state === 'lost';
  }

  /** Whether its backing store or its saved pages could not be opened. It then refuses every request; `problem` says why. */
  get isUnavailable(): boolean {
    return this.lifecycle.state === 'unavailable';
  }

  /** What is wrong with the device, its backing store, or the room for saving it, if anything is. */
  get problem(): string | undefined {
    return this.lifecycle.problem;
  }

  /** Stores a folio of 1 to 512 pages, whole or not at all. Check the result: a refusal is not thrown. */
  store(firstSlot: number, folio: Uint8Array, cgroup?: string): Eventually<StoreResult> {
    this.checkSlots(firstSlot, pageCountOf(folio));
    return this.requests.write(firstSlot * PAGE_SIZE, folio, this.payer(cgroup));
  }

  /** @internal Like `store`, but other requests go on meanwhile. The folio must stay as it is until the call ends. */
  async storeInTurns(firstSlot: number, folio: Uint8Array, cgroup?: string): Promise<StoreResult> {
    this.checkSlots(firstSlot, pageCountOf(folio));
    return this.requests.storeInTurns(firstSlot, folio, this.payer(cgroup));
  }

  /** @internal Throws if a store would be refused with `backlog`, and counts no failure. */
  checkBacklog(): void {
    this.checkOpen();
    this.requests.checkBacklog();
  }

  /** Stores a folio in the smallest run of free slots that it fits, and resolves to the first of them. */
  async storeAnywhere(folio: Uint8Array, cgroup?: string): Promise<number | Refusal> {
    pageCountOf(folio);
    this.checkOpen();
    return this.requests.place(folio, this.payer(cgroup), () => this.checkOpen());
  }

  /** Fills `target` with 1 to 512 pages; empty slots are zeros. With `exclusive`, the slots are freed too. */
  load(firstSlot: number, target: Uint8Array, options?: { readonly exclusive?: boolean }): Eventually<void> {
    this.checkSlots(firstSlot, pageCountOf(target));
    return options?.exclusive
      ? this.requests.take(firstSlot, target)
      : this.requests.read(firstSlot * PAGE_SIZE, target);
  }

  invalidate(firstSlot: number, slotCount = 1): Eventually<void> {
    this.checkSlots(firstSlot, checkWhole('count', slotCount, 1));
    return andThen(this.requests.zero(firstSlot * PAGE_SIZE, slotCount * PAGE_SIZE, this.parts.home), () => undefined);
  }

  /** Like `store`, for bytes at any offset that touch at most 512 slots. */
  write(offset: number, data: Uint8Array): Eventually<StoreResult> {
    this.checkBytes(offset, lengthOf(data));
    if (slotCountOf(offset, data.length) <= LIMITS.folioPages)
      return this.requests.write(offset, data, this.parts.home);
    throw new ZswapError('invalid_argument', `A write touches at most ${LIMITS.folioPages} pages`);
  }

  /** Like `load`, for bytes at any offset. */
  read(offset: number, target: Uint8Array): Eventually<void> {
    this.checkBytes(offset, lengthOf(target));
    return this.requests.read(offset, target);
  }

  /**
   * Makes any range of bytes read as zeros. Only part of a page can be refused, when the rest finds no room. With
   * `keepAllocated`, the range takes room in an image afterwards, and is refused if there is none.
   */
  zero(offset: number, length: number, options?: { readonly keepAllocated?: boolean }): Eventually<StoreResult> {
    this.checkBytes(offset, length);
    return this.requests.zero(offset, length, this.parts.home, options?.keepAllocated);
  }

  /** Makes every completed request durable in an image. With other backing stores it does nothing. */
  flush(): Eventually<void> {
    this.checkOpen();
    return this.parts.link?.flush();
  }

  /** How many bytes from `offset` on are empty slots, or else used ones. The next extent may be of the same kind. */
  extentAt(offset: number, maxLength: number): { readonly length: number; readonly hole: boolean } {
    this.checkBytes(offset, maxLength);
    const firstSlot = Math.floor(offset / PAGE_SIZE);
    let endSlot = this.parts.slots.nextUsed(firstSlot);
    const hole = endSlot > firstSlot;
    const lastSlot = firstSlot + Math.min(MAX_EXTENT_SLOTS, slotCountOf(offset, maxLength));
    while (!hole && endSlot < lastSlot && this.parts.slots.holdsPage(endSlot)) endSlot++;
    return { length: Math.min(maxLength, endSlot * PAGE_SIZE - offset), hole };
  }

  /** Marks the pages that were not used for `ageSeconds`, and unmarks the others. Resolves to how many are marked. */
  async markIdle(ageSeconds = 0): Promise<number> {
    this.checkOpen();
    if (!(ageSeconds >= 0)) throw new ZswapError('invalid_argument', `An age cannot be ${ageSeconds} seconds`);
    return this.reclaimer.markIdle(this.parts.slots, ageSeconds);
  }

  async writeback({ type, firstSlot = 0, slotCount }: WritebackOptions = {}): Promise<WritebackResult> {
    if (type !== undefined) checkChoice('type', type, PAGE_TYPES);
    this.checkSlots(firstSlot, checkWhole('count', slotCount ?? 1, 1));
    return this.reclaimer.writeBack(this.parts, type, firstSlot, firstSlot + (slotCount ?? Infinity));
  }

  async recompress(options: RecompressOptions = {}): Promise<RecompressionResult> {
    this.checkOpen();
    return this.recompressor.recompress(this.parts.slots, options);
  }

  /** Encrypts what the device stored before it had a key, and erases what is left of that. Requests go on meanwhile. */
  async encrypt(): Promise<{ encryptedPages: number }> {
    this.checkOpen();
    return this.encrypter.run();
  }

  /** Drops every page, in an image too, and opens a device that had lost its pages or was unavailable. */
  async reset(): Promise<void> {
    this.checkNotClosed();
    await this.lifecycle.reset();
  }

  /** Makes the device larger while it is in use. To find the pages of the new part again, open it with this size. */
  async grow(sizeBytes: number): Promise<void> {
    this.checkNotClosed();
    await this.lifecycle.grow(Math.ceil(checkWhole('size', sizeBytes, 1, LIMITS.deviceBytes) / PAGE_SIZE));
  }

  /** Tries now to open a device that is unavailable. Throws the cause if it stays so. */
  async retry(): Promise<void> {
    this.checkNotClosed();
    if (this.isUnavailable) await this.lifecycle.tryToOpen();
    if (this.isUnavailable) this.checkOpen();
  }

  /** Checks all the settings before it applies any. A lower memory limit is reached by writeback in the background. */
  configure(settings: DeviceSettings): void {
    const { cgroup, memLimitBytes, writebackBudgetBytes, writebackBudgetDaily, idleWritebackSeconds } = settings;
    const { usage, budget } = this.parts;
    for (const [name, value] of Object.entries({ memLimitBytes, writebackBudgetBytes, idleWritebackSeconds })) {
      if (value !== undefined) checkWhole(name, value, 0, Infinity);
    }
    if (cgroup !== undefined) this.parts.home = this.cgroups.ensure(cgroup);
    // As in zram, a memory limit of 0 is none.
    if (memLimitBytes !== undefined) usage.limitBytes = memLimitBytes || Infinity;
    if (writebackBudgetBytes !== undefined) budget.refill(Math.floor(writebackBudgetBytes / PAGE_SIZE));
    budget.refillsDaily = writebackBudgetDaily ?? budget.refillsDaily;
    this.parts.idleWritebackSeconds = idleWritebackSeconds ?? this.parts.idleWritebackSeconds;
    this.maintenance.relieveSoon();
  }

  resetPeak(): void {
    this.parts.usage.peakBytes = this.parts.usage.memoryBytes;
  }

  stats(): DeviceStats {
    return this.reports.stats(this.requests.waitingCount);
  }

  /** Up to `limit` used slots from `from` on. Pages of an image that were never touched are not listed. */
  async blockState(from = 0, limit = 1000): Promise<BlockStatePage> {
    return this.reports.blockState(checkWhole('from', from, 0), checkWhole('limit', limit, 1, 10_000));
  }

  /** A coarse picture of where the pages are. */
  map(maxCells = 1024): DeviceMap {
    return this.reports.map(checkWhole('cells', maxCells, 1, 4096));
  }

  private payer(cgroup: string | undefined): Cgroup {
    return cgroup === undefined ? this.parts.home : this.cgroups.get(cgroup);
  }

  private checkNotClosed(): void {
    if (this.lifecycle.isClosed) throw new ZswapError('closed', `Device ${this.name} is closed`);
  }

  private checkOpen(): void {
    this.checkNotClosed();
    if (this.lifecycle.state === 'whole') return;
    throw new ZswapError(this.hasLostPages ? 'pages_lost' : 'unavailable', this.problem as string);
  }

  private checkSlots(firstSlot: number, slotCount: number): void {
    this.checkOpen();
    if (checkWhole('index', firstSlot, 0) + slotCount <= this.parts.slots.count) return;
    const last = `the last page of ${this.name} is ${this.parts.slots.count - 1}`;
    throw new ZswapError('out_of_range', `Page ${firstSlot + slotCount - 1} lies past the end: ${last}`);
  }

  private checkBytes(offset: number, length: number): void {
    this.checkOpen();
    if (checkWhole('offset', offset, 0) + checkWhole('length', length, 1) <= this.sizeBytes) return;
    throw new ZswapError('out_of_range', `Byte ${offset + length - 1} lies past the ${this.sizeBytes} of ${this.name}`);
  }
}

function lengthOf(bytes: Uint8Array): number {
  if (isUint8Array(bytes)) return bytes.length;
  throw new ZswapError('invalid_argument', 'Data must be a Buffer or a Uint8Array');
}

function pageCountOf(folio: Uint8Array): number {
  const pageCount = lengthOf(folio) / PAGE_SIZE;
  if (Number.isInteger(pageCount) && pageCount >= 1 && pageCount <= LIMITS.folioPages) return pageCount;
  const rule = `A folio is 1 to ${LIMITS.folioPages} whole pages of ${PAGE_SIZE} bytes`;
  throw new ZswapError('invalid_argument', `${rule}, and this is ${folio.length} bytes`);
}
