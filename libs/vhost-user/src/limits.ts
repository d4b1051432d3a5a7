import { PAGE_SIZE } from '#system';

/** What one guest may have. */
export const LIMITS = {
  queues: 64,
  ringSize: 32_768,
  regions: 256,
  /** Address space, of which the process has 128 TiB. */
  memoryBytes: 4 * 2 ** 40,
  descriptorsPerRequest: 2048,
  transferBytes: 32 * 2 ** 20,
  rangesPerRequest: 32,
  /** Past either of these, further requests stay in their rings. */
  waitingRequests: 1024,
  waitingBytes: 4096 * PAGE_SIZE,
} as const;
