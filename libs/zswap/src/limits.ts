import { PAGE_SIZE } from '#system';

/** Stated limits. Past one, a call fails at once and changes nothing. */
export const LIMITS = {
  folioPages: 512,
  devices: 1024,
  /** Slots are numbered in 32 bits. */
  deviceBytes: 2 ** 44 - 4096,
  cgroups: 4096,
  cgroupDepth: 16,
  /** Pairs of a device and a cgroup that holds pages on it; entries name one in 16 bits. */
  accounts: 65_535,
  /** The current pool and those still draining; entries name one in 5 bits. */
  pools: 32,
  secondaryCodecs: 3,
  /** Requests of one device that wait for its backing store, and the data that they hold. */
  waitingRequests: 16_384,
  waitingBytes: 512 * 2 ** 20,
} as const;

/** By how much a limit may be overshot. */
export const FOLIO_BYTES = LIMITS.folioPages * PAGE_SIZE;

/**
 * Zeroing part of a page and recompression go on when RAM is full, until a limit is overshot by this much. That leaves
 * room for their last step within the one folio that a limit may be overshot by.
 */
export const LEEWAY_BYTES = (LIMITS.folioPages - 32) * PAGE_SIZE;

/** Pages in a cold group. More would be denser, and would make a random read of a cold page slower. */
export const MAX_GROUP_PAGES = 12;
