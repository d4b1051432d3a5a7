import type { WriteOrder } from './write-order.js';

/** `undefined` when the work is already done, so that a hit costs no promise. */
export type Completion = Promise<void> | undefined;

/** A run of bytes that either may hold data, or is a hole that reads as zeros. */
export interface Extent {
  readonly length: number;
  readonly hole: boolean;
}

export interface ZeroOptions {
  /** Where the device takes room on a disk, the range keeps its room, so that a later write finds it. */
  readonly keepAllocated?: boolean;
}

/**
 * A disk, as a protocol sees it. Ranges are in bytes, with any alignment; they are never empty and lie inside the device.
 * Calls on the same bytes take effect in the order in which they were made.
 *
 * A call fails by throwing or rejecting. The error's `code` may name the cause: `ENOSPC` (no room), `EPERM` or `EINVAL`.
 * Two more codes are not for the client, which could have waited. Any other error is an I/O error.
 * - `EAGAIN`: too much is waiting, so nothing was done; try again later. Only `writeInTurns` rejects with it; others throw.
 * - `ESHUTDOWN`: the device is closing. Leave the request unanswered, and end the connection.
 */
export interface BlockDevice {
  /** It may rise, and never falls. */
  readonly sizeBytes: number;
  /** Fills all of `target`, which belongs to the device until the call completes. */
  read(offset: number, target: Uint8Array): Completion;
  /**
   * Takes effect whole or not at all, and touches at most 512 aligned 4 KiB pages. `data` is valid only until the
   * call returns: a device that answers with a promise has made its own copy.
   */
  write(offset: number, data: Uint8Array): Completion;
  /** Like `write`, but it takes turns with other work, and `data` stays as it is until the call completes. */
  writeInTurns(offset: number, data: Uint8Array): Promise<void>;
  /** Makes every byte of the range read as zero. A long range takes turns with other work by itself. */
  zero(offset: number, length: number, options?: ZeroOptions): Completion;
  /** Makes every completed write durable. */
  flush(): Completion;
  /** The extent that starts at `offset`, cut to `maxLength`. The next one may be of the same kind. */
  extentAt(offset: number, maxLength: number): Extent;
}

/** Who the client is, as far as its transport can tell. */
export interface Peer {
  /** The common name of the client's verified certificate. */
  readonly commonName?: string;
}

/** A device that one connection has opened. */
export interface OpenExport {
  readonly device: BlockDevice;
  /** The same object for all who change the device. */
  readonly order: WriteOrder;
  /** Called once, when the connection has no more use for the device. */
  close(): void;
}

/** The devices that one socket offers, by name. */
export interface ExportCatalog {
  list(peer: Peer): string[];
  /**
   * Returns `undefined` if the peer can see no such device; `""` asks for the default one. Throws if the device refuses
   * clients, with a message that the client may be shown. The catalog calls `disconnect` to drop the connection.
   */
  open(name: string, peer: Peer, disconnect: () => void): OpenExport | undefined;
}
