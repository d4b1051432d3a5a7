import type { PoolSet } from '../pools/pool-set.js';
import type { Accounts } from './accounts.js';
import type { ColdGroups } from './cold-groups.js';
import type { Contents } from './contents.js';
import type { Dictionaries } from './dictionaries.js';
import type { EntryTable } from './entry-table.js';
import type { PageStore } from './page-store.js';

/** The tables that describe the stored pages, for work that reads or rebuilds all of them. */
export interface PageTables {
  readonly entries: EntryTable;
  readonly accounts: Accounts;
  readonly contents: Contents;
  readonly groups: ColdGroups;
  readonly dictionaries: Dictionaries;
  readonly pages: PageStore;
  readonly pools: PoolSet;
}
