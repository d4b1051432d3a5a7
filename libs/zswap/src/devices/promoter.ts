import type { Account } from '../pages/accounts.js';

/** Hears of reads that were slow, and decides whether the page should be kept in a quicker form. */
export interface Promoter {
  /** The read had to decompress a whole group. */
  afterColdRead(entry: number, page: Uint8Array, tick: number): void;
  /** The page came from an image. Calling `keep` puts it in RAM too, charged to the account. */
  afterImageRead(entry: number, keep: (account: Account) => void): void;
}
