import { REFUSAL_REASONS, type RefusalReason } from './refusal.js';

function byReason(): Record<RefusalReason, number> {
  return Object.fromEntries(REFUSAL_REASONS.map((reason) => [reason, 0])) as Record<RefusalReason, number>;
}

/** Events since the start. Hot paths add to these, and statistics read them. */
export class Counters {
  /** Folios that RAM did not take, whether or not a backing store then did. */
  readonly refusals = byReason();
  /** Folios that found no room anywhere. */
  readonly failedStores = byReason();
  poolLimitHit = 0;
  rejectReclaimFail = 0;
  decompressFail = 0;
  driverFail = 0;
  pagesCompacted = 0;
  recompressedPages = 0;
  recompressSavedBytes = 0;
  recompressCpuMs = 0;
  groupDecompressions = 0;
  repackedPages = 0;
  promotedPages = 0;
  broughtBackPages = 0;
  dedupComparisons = 0;
  dedupHits = 0;
}
