import type { Clock } from '#system';
import type { RecordCipher } from '../cipher/record-cipher.js';
import type { Counters } from '../counters.js';
import type { EntryTable } from '../pages/entry-table.js';
import type { PageStore } from '../pages/page-store.js';
import type { BackingHealth } from './backing-health.js';
import type { Slots } from './slots.js';
import type { WritebackBudget } from './writeback-budget.js';

/** How many pages one batch of writeback takes. They leave RAM in one go, which other requests have to wait for. */
export const BATCH_PAGES = 64;

/** What a link works with. */
export interface LinkParts {
  readonly slots: Slots;
  readonly budget: WritebackBudget;
  readonly health: BackingHealth;
  readonly entries: EntryTable;
  readonly pages: PageStore;
  readonly counters: Counters;
  readonly clock: Clock;
  /** Only with a key. An image makes no use of it. */
  readonly cipher?: RecordCipher;
}
