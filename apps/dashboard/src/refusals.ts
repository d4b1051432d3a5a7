import type { StatsView } from '#client/api';
import type { RefusalReason } from '#zswap';
import { byId, fill, html } from './dom.js';
import { formatCount, formatNumber } from './format.js';
import { note, row, table } from './parts.js';

const CAUSES: Readonly<Record<RefusalReason, string>> = {
  pool_limit: 'Pool at maxSize',
  cgroup_limit: 'Cgroup at zswapMax',
  device_limit: 'Device at memLimit',
  alloc_fail: 'Driver out of memory',
  compress_poor: 'Too large for the driver',
  backing_full: 'Backing store full',
  backing_failed: 'Backing store failed',
  writeback_budget: 'Writeback budget spent',
  backlog: 'Too many requests waiting',
  no_free_slots: 'No free slots in a row',
};

export function showRefusals({ refusals, failedStores, counters }: StatsView): void {
  const reasons = (Object.keys(CAUSES) as RefusalReason[]).filter((key) => refusals[key] + failedStores[key] > 0);
  const rows = reasons.map((reason) =>
    row([
      html('span', { title: reason }, CAUSES[reason]),
      formatNumber(refusals[reason]),
      html('span', { class: failedStores[reason] > 0 ? 'bad' : '' }, formatNumber(failedStores[reason])),
    ]),
  );
  const badReads = counters.decompress_fail;
  fill(
    byId('refusal-table'),
    rows.length > 0 && table(['Reason', 'Refused', 'Failed'], rows),
    rows.length > 0
      ? note('What RAM refuses goes to a backing store. Only a failed store is an error for the client.')
      : note('None. RAM has taken every store.'),
    badReads > 0 && html('p', { class: 'notice bad' }, `${formatCount(badReads, 'read')} failed the checksum.`),
  );
}
