// A device's saved pages: version 2, and with a key version 3. Numbers are little-endian. Nothing here depends on the driver.
//
//   file     "zswapdPG" | version u32 | block ...
//   block    length u32 | CRC-32 of the payload, XOR the block's number, u32 | payload
//
// Block 0 holds the header as JSON. The others hold whole records, each led by its type u8:
//
//   same-filled   head | low word u32 | high word u32
//   packed        head | encoding u8 | bytes
//   backed        head | encoding u8 | length u16 | location u48
//   encrypted     the fields of a backed page | serial u64       its record is encrypted; only in version 3
//   group         encoding u8 | filter u8 | pages u8 | bytes | members u8 | (position u8 | head) ...
//   dictionary    cgroup u16 | shelf u8 | pieces u8 | bytes ...       these come first, and a cgroup's older one first
//   squeezed      head | shelf u8 | encoding u8 | bytes               shelf 0 is no dictionary
//   shelved group cgroup u16 | shelf u8 | the fields of a group       a group that needs a dictionary
//   twin          head | slot u32                      a page that shares the bytes of that slot's, which came earlier
//   erased        slot u32                             a slot of an image that must read as zeros
//   end           nothing, and it is the file's last byte
//
//   head     slot u32 | cgroup u16 | checksum u32 | age in seconds u32 | flags u8
//   flags    | unused 2 | warm | referenced | priority 2 | hopeless | idle |
//   bytes    length u16 | data
//
// Pages in the pool come in the order of their LRU, the oldest first. Of an image, only what it lacks is saved, and as
// backed pages the checksums of what a failed sync may have lost.
//
// Version 1 is the same without dictionaries, squeezed pages, twins and the flags `referenced` and `warm`, so one
// loader reads both.
//
// Version 3 is version 2 with each payload encrypted, the header too, as `save-cipher.ts` says. A file that is cut short
// lacks its end record.
//
//   file     "zswapdPG" | version u32 | key id 16 | salt 32 | CRC-32 of those two u32 | block ...
//   payload  AES-256-GCM | tag 16
import type { BackingMemento } from '#backing';
import { normalCgroupPath } from '../cgroups/cgroup-tree.js';
import { Encoding } from '../codecs/codec.js';
import type { PackedPage } from '../codecs/packed-page.js';
import type { BudgetMemento } from '../devices/writeback-budget.js';
import { Flag } from '../pages/entry-table.js';

export const MAGIC = 'zswapdPG';
export const PLAIN_VERSION = 2;
export const ENCRYPTED_VERSION = 3;
export const OLDEST_VERSION = 1;
export const PREAMBLE_BYTES = 12;
export const BLOCK_HEAD_BYTES = 8;
/** The header of a device with pages in every cgroup is the largest block there can be. */
export const MAX_BLOCK_BYTES = 16 * 2 ** 20;

/** A dictionary is longer than `bytes` can be. */
export const PIECE_BYTES = 32 * 1024;

export const RecordType = {
  end: 0,
  sameFilled: 1,
  packed: 2,
  backed: 3,
  group: 4,
  erased: 5,
  twin: 6,
  dictionary: 7,
  squeezed: 8,
  shelvedGroup: 9,
  encrypted: 10,
} as const;
export const HeadFlag = { idle: 1, hopeless: 2, priorityShift: 2, referenced: 16, warm: 32, bound: 64 } as const;
/** What is known of a page's use: each flag of an entry, with its bit in a head. */
export const USE_FLAGS = [
  [Flag.idle, HeadFlag.idle],
  [Flag.referenced, HeadFlag.referenced],
  [Flag.warm, HeadFlag.warm],
] as const;

/** Stands for a page that is damaged already. It decodes to nothing, so the slot goes on failing after the restart. */
export const DAMAGED: PackedPage = { data: Uint8Array.of(0), encoding: Encoding.raw };

export interface SnapshotHeader {
  /** Whether any record but the end follows. */
  readonly hasPages: boolean;
  /** The image to which the pages are still to be written, if the device had one. */
  readonly image?: string;
  /** The store in which backed pages lie, if there are any. */
  readonly backing?: { readonly type: string; readonly memento: BackingMemento };
  /** The paths that the heads name by position. */
  readonly cgroups: readonly string[];
  readonly budget?: BudgetMemento;
}

/** Gives `undefined` unless the text is shaped like a header. */
export function parseHeader(text: string): SnapshotHeader | undefined {
  try {
    const header = JSON.parse(text) as SnapshotHeader;
    const { hasPages, image = '', backing, cgroups, budget } = header;
    const isWhole =
      typeof hasPages === 'boolean' &&
      typeof image === 'string' &&
      (backing === undefined || (typeof backing.type === 'string' && typeof (backing.memento ?? 0) === 'object')) &&
      cgroups.every((path) => normalCgroupPath(path) === path) &&
      (budget === undefined || [budget.limitPages, budget.spentPages, budget.refilledAtMs].every(isCount));
    return isWhole ? header : undefined;
  } catch {
    return undefined;
  }
}

function isCount(value: number): boolean {
  return Number.isFinite(value) && value >= 0;
}
