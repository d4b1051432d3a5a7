import { NoMemoryError } from '#system';
import { isBackingFailure } from './errors.js';

export const REFUSAL_REASONS = [
  'pool_limit',
  'cgroup_limit',
  'device_limit',
  'alloc_fail',
  'compress_poor',
  'backing_full',
  'backing_failed',
  'writeback_budget',
  'backlog',
  'no_free_slots',
] as const;

export type RefusalReason = (typeof REFUSAL_REASONS)[number];

/** A store that found no room. The slots keep their old contents. */
export interface Refusal {
  readonly reason: RefusalReason;
  readonly message: string;
}

/** `undefined` means stored. */
export type StoreResult = Refusal | undefined;

/** The refusal that a backing store's failure, or a lack of memory, stands for. Any other error is thrown again. */
export function refusalOf(error: unknown): Refusal {
  if (error instanceof NoMemoryError) return { reason: 'alloc_fail', message: error.message };
  if (!isBackingFailure(error)) throw error;
  return { reason: error.reason, message: error.message };
}
