/** One page on its way out. */
export interface BackingRecord {
  readonly slot: number;
  /** 1 to 4128 opaque bytes; the page itself for a store that keeps pages in place. Unchanged until the write ends. */
  readonly data: Uint8Array;
}

/** Where a record lies. */
export interface Placement {
  readonly slot: number;
  /** A whole number below 2^48 that only the store understands. */
  readonly location: number;
  readonly length: number;
}

export interface SlotRun {
  readonly firstSlot: number;
  readonly slotCount: number;
}

/** What a store may ask of the device that it serves. */
export interface PlacementIndex {
  /** The length of the slot's record if the slot's page lies at `location`, and otherwise 0. */
  lengthAt(slot: number, location: number): number;
  /**
   * Points the slot at a new copy of its record. Returns false, and changes nothing, if the slot's page no longer lies
   * at `from`. Either way, the store itself frees the copy that is not needed.
   */
  move(slot: number, from: number, to: number): boolean;
}

/** What a backing store is told about the device that it serves. */
export interface StoreContext {
  readonly deviceName: string;
  /** It may rise while the store is open. */
  readonly sizeBytes: number;
  /** Unique to the daemon, and the same after a restart. */
  readonly instanceId: string;
  /** Reports trouble that fails no call. */
  warn(message: string): void;
  /** The bytes that files must leave free, for saving pages, on the file system whose `st_dev` is `fileSystem`. */
  reservedBytes?(fileSystem: number): number;
}

/** What a store needs to recognise its own records after a restart. Plain JSON data. */
export type BackingMemento = Readonly<Record<string, string | number>>;

/**
 * Keeps one device's pages outside RAM. The device has every location and checksum, so a store need not notice damage.
 * Failures are errors whose message names the file or server; `code` is `ENOSPC` when the store is full.
 */
export interface BackingStore {
  readonly type: string;
  /** The room that the store takes on its medium. */
  readonly usedBytes: number;
  /** The RAM that the store holds for its bookkeeping. */
  readonly metadataBytes: number;

  /**
   * Takes the medium for this device alone. Without a memento, the old records are forgotten. With one they stay, and
   * `adopt` follows for each live record. A failure changes nothing and leaves nothing taken. Its code is `ENOENT` or
   * `ESTALE` only if the memento's records are lost: the medium is missing, emptied, cut short or another store's.
   */
  open(index: PlacementIndex, memento?: BackingMemento): Promise<void>;
  /** Declares a record from before the restart live. All such calls come before the first write or release. */
  adopt(placement: Placement): void;
  /**
   * Stores all the records and returns their locations, or fails and holds none of them. Calls may overlap. The caller
   * enters each location in its index, or releases it, before the event loop's next turn.
   */
  write(records: readonly BackingRecord[]): Promise<number[]>;
  /** Returns the records in the order asked for. Releasing or moving one meanwhile does not disturb the read. */
  read(placements: readonly Placement[]): Promise<Uint8Array[]>;
  /** Frees a record. It never fails and never waits. */
  release(placement: Placement): void;
  /**
   * Erases what is left on the medium of the dead records from before the store was opened. Each `next` takes one short
   * step, and other calls may come at any time. The list must have the location of every such record that is still live.
   */
  scrub?(liveLocations: Float64Array): AsyncGenerator<void>;
  /** Fails if the medium cannot be reached, or refuses all writes. Cheap enough to call every few seconds. */
  probe(): Promise<void>;
  /** Makes all completed writes durable and stops moving records, so that locations can be saved. */
  seal(): Promise<BackingMemento>;
  /** Like `seal`, for a store that fails or hangs: it asks nothing of the medium, and so makes nothing durable. */
  sealAtOnce(): BackingMemento;
  /** A memento for a start after a kill, whenever that comes. The store goes on working. */
  describe(): BackingMemento;
  /**
   * Lets go of the medium. With `discard`, the records are deleted too, unless they are the user's own image. It may be
   * called while other calls are out, `open` included. If one of them hangs, the medium stays taken until it returns.
   */
  close(options: { readonly discard: boolean }): Promise<void>;
}

export interface EraseOptions {
  readonly keepAllocated?: boolean;
}

/**
 * A store that keeps each page at a fixed place, where other programs can read it. A page's location is its slot.
 * A failed write may leave its pages damaged. The caller never overlaps two changes of one slot.
 */
export interface InPlaceStore extends BackingStore {
  readonly inPlace: true;
  /** The runs of slots that held data when the store was opened. Every other slot was zeros. */
  existingRuns(): Iterable<SlotRun>;
  /** Comes before the device grows to this size. Resolves to the runs of its new slots that hold data already. */
  extend(sizeBytes: number): Promise<SlotRun[]>;
  /**
   * Makes the slots read as zeros, and frees their room where the medium can. With `keepAllocated` they all take room
   * afterwards, even those that were holes, so the call can fail with `ENOSPC`.
   */
  erase(firstSlot: number, slotCount: number, options?: EraseOptions): Promise<void>;
  /** Makes all completed writes and erasures durable. */
  sync(): Promise<void>;
  /** The slots that a failed sync may have lost. Until they are written or erased anew, `sync` and `probe` fail. */
  doubtfulRuns(): Iterable<SlotRun>;
}

export function isInPlace(store: BackingStore): store is InPlaceStore {
  return 'inPlace' in store;
}
