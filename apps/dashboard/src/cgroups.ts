import type { CgroupView } from '#client/api';
import type { Zswap } from '#zswap';
import { runCommand } from './command.js';
import { byId, fill, html } from './dom.js';
import { formatBytes, formatCount, formatNumber } from './format.js';
import { badge, bytes, limitBar, Pager, row, table } from './parts.js';
import type { Rest } from './rest.js';
import type { Session } from './session.js';

/** Sorts each subtree directly below its root: the separator comes before any character of a name. */
function treeKey({ path }: CgroupView): string {
  return path.replaceAll('/', '\0');
}

function nameOf({ path, effectiveWriteback }: CgroupView): HTMLElement {
  const steps = path.split('/').filter((step) => step !== '');
  const name = html('span', { class: 'branch', title: path }, steps.at(-1) ?? '/');
  if (!effectiveWriteback) name.append(' ', badge('quiet', 'no writeback'));
  name.style.setProperty('--depth', String(steps.length));
  return name;
}

function chargeOf({ zswapCurrent, zswapMax }: CgroupView): HTMLElement {
  const limit = zswapMax === 'max' ? ', no limit' : ` of ${formatBytes(zswapMax)}`;
  const figures = [bytes(zswapCurrent), html('span', { class: 'quiet' }, limit)];
  return html('div', {}, ...figures, zswapMax !== 'max' && limitBar(zswapCurrent, zswapMax));
}

function rowOf(cgroup: CgroupView): HTMLElement {
  const { zswapped, backed, refusals } = cgroup.stat;
  return row([nameOf(cgroup), chargeOf(cgroup), bytes(zswapped), bytes(backed), formatNumber(refusals)]);
}

async function reclaim(rest: Rest, path: string, size: string): Promise<string> {
  const route = `cgroups/${encodeURIComponent(path)}/reclaim`;
  const { writtenPages, reclaimedBytes } = await rest.post<Awaited<ReturnType<Zswap['reclaim']>>>(route, { size });
  if (writtenPages === 0) return `Nothing of ${path} could go. That takes pages, a backing store and writeback on.`;
  return `Wrote back ${formatCount(writtenPages, 'page')} of ${path}, freeing ${formatBytes(reclaimedBytes)}.`;
}

export class CgroupPanel {
  private readonly paths = byId<HTMLSelectElement>('reclaim-path');
  private readonly pager: Pager;

  constructor(session: Session) {
    this.pager = new Pager(byId('more-cgroups'), 50, () => session.refresh());
    byId('reclaim').addEventListener('submit', (event) => {
      event.preventDefault();
      const [path, size] = [this.paths.value, byId<HTMLInputElement>('reclaim-size').value.trim()];
      void runCommand(session, byId('reclaim-button'), byId('reclaim-outcome'), (rest) => reclaim(rest, path, size));
    });
  }

  show(cgroups: readonly CgroupView[]): void {
    const shown = this.pager.cut(cgroups.toSorted((a, b) => (treeKey(a) < treeKey(b) ? -1 : 1)));
    fill(byId('cgroup-table'), table(['Cgroup', 'Compressed', 'Data in RAM', 'Backing', 'Refused'], shown.map(rowOf)));
    const chosen = this.paths.length > 0 ? this.paths.value : '/';
    fill(this.paths, ...shown.map(({ path }) => html('option', { value: path }, path)));
    // If the chosen cgroup has gone, none is chosen, rather than another one.
    if (this.paths.value !== chosen) this.paths.value = chosen;
  }
}
