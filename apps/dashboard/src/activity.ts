// Whether writeback and recompression are doing anything, and if not, why.
import { byId, fill, html } from './dom.js';
import { formatCount, formatDuration, formatNumber } from './format.js';
import type { History } from './history.js';
import { badge, bytes, facts, note, type Tone } from './parts.js';
import type { Snapshot } from './rest.js';

type Verdict = readonly [tone: Tone, word: string, reason: string];
type Growth = ReturnType<History['recentGrowth']>;

function working({ count, seconds }: Growth, deed: string): Verdict {
  return ['good', 'Active', `${formatCount(count, 'page')} ${deed} in the last ${formatDuration(seconds)}.`];
}

function writebackVerdict({ devices }: Snapshot, growth: Growth): Verdict {
  const backed = devices.filter(({ backing }) => backing !== null);
  if (backed.length === 0) return ['quiet', 'Off', 'No device has a backing store, so pages stay in RAM.'];
  const degraded = backed.find(({ state }) => state === 'degraded');
  if (degraded) return ['warn', 'Hindered', `The backing store of ${degraded.name} is full, slow or failing.`];
  const spent = backed.find(({ writebackBudgetLeftBytes }) => writebackBudgetLeftBytes === 0);
  if (spent) return ['warn', 'Hindered', `The writeback budget of ${spent.name} is spent.`];
  if (growth.count > 0) return working(growth, 'went to backing stores');
  return ['quiet', 'Idle', "Pages leave RAM at a limit, at a device's idleWritebackAge, or on command."];
}

function recompressionVerdict({ pool }: Snapshot, growth: Growth): Verdict {
  const { codecs, automatic, idleAge } = pool.recompression;
  if (growth.count > 0) return working(growth, 'became denser');
  if (codecs.length === 0) return ['quiet', 'Off', 'No secondary codec is set.'];
  if (!automatic) return ['quiet', 'Manual', 'Pages are recompressed only on command.'];
  const names = codecs.map(({ algo }) => algo).join(', ');
  return ['quiet', 'Idle', `Pages get ${names} once they have been unused for ${formatDuration(idleAge)}.`];
}

function showVerdict(id: string, title: string, [tone, word, reason]: Verdict, figures: HTMLElement): void {
  fill(byId(id), html('h2', {}, title, ' ', badge(tone, word)), note(reason), figures);
}

export function showActivity(snapshot: Snapshot, history: History): void {
  const { counters, recompression, backingBytes } = snapshot.stats;
  const written = history.recentGrowth((stats) => stats.counters.written_back_pages + stats.counters.pswpout);
  const writebackFigures = facts({
    'Pages written back': formatNumber(counters.written_back_pages),
    'Sent there when refused': formatNumber(counters.pswpout),
    'Read back': formatNumber(counters.pswpin),
    'Room taken there': bytes(backingBytes),
  });
  showVerdict('writeback', 'Writeback', writebackVerdict(snapshot, written), writebackFigures);

  const recompressed = history.recentGrowth((stats) => stats.recompression.recompressedPages);
  const recompressionFigures = facts({
    'Pages recompressed': formatNumber(recompression.recompressedPages),
    'Saved by that': bytes(recompression.savedBytes),
    'Would not shrink': formatNumber(recompression.hopelessPages),
    'CPU time': `${formatNumber(recompression.cpuSeconds, 1)} s`,
  });
  showVerdict('recompression', 'Recompression', recompressionVerdict(snapshot, recompressed), recompressionFigures);
}
