import type { Account } from '../pages/accounts.js';

/** Hears of reads that were slow, and decides whether the page should be kept in a quicker form. */
export interface Promoter {
  /** The read had to decompress a whole group. */
  afterColdRead(entry: number, page: Uint8Array, tick: number): void;
  /** The page came from an image. Calling `keep` puts it in RAM too, charged to the account. */
  afterImageRead(entry: number, keep: (account: Account) => void): void;
  /**
   * The page came from a swap file or Redis, `ageSeconds` after its last use. Calling `bringBack` moves it to RAM, and
   * tells whether that worked.
   */
  afterPackedRead(entry: number, ageSeconds: number, bringBack: (account: Account) => boolean): void;
}
