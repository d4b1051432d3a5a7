import type { StatsView } from '#client/api';
import { byId, fill, html, type Child } from './dom.js';
import { formatNumber, PAGE_SIZE, sumOf, unitFor } from './format.js';
import { bar, bytes, note, row, swatch } from './parts.js';
import type { Snapshot } from './rest.js';

type Ledger = Readonly<Record<'data' | 'compressed' | 'gaps' | 'metadata' | 'ram' | 'saved', number>>;

/** @param round is applied before the differences are taken, so that rounded figures add up too */
function ledgerOf(stats: StatsView, round: (sizeBytes: number) => number): Ledger {
  const data = round(stats.storedPages * PAGE_SIZE);
  const compressed = round(stats.compressedBytes);
  const pool = round(stats.poolBytes);
  const ram = round(stats.poolBytes + stats.metadataBytes);
  return { data, compressed, gaps: pool - compressed, metadata: ram - pool, ram, saved: data - ram };
}

function savings(stats: StatsView): Child[] {
  const exact = ledgerOf(stats, (sizeBytes) => sizeBytes);
  const wholeBytes = Math.max(exact.data, exact.ram);
  const unit = unitFor(wholeBytes);
  const decimals = wholeBytes < 100 * unit.sizeBytes ? 2 : 1;
  const rounded = ledgerOf(stats, (sizeBytes) => Number((sizeBytes / unit.sizeBytes).toFixed(decimals)));
  const figure = (key: keyof Ledger): HTMLElement =>
    bytes(exact[key], `${formatNumber(rounded[key], decimals)}\u00a0${unit.name}`);
  const part = (key: keyof Ledger, label: string): HTMLElement =>
    row([html('span', {}, swatch(key), label), figure(key)], 'part');

  const { compressed, gaps, metadata, saved } = exact;
  const ratio = html('small', {}, `${formatNumber(stats.ratio, 2)} bytes of data in each byte of RAM`);
  return [
    html('p', { class: saved < 0 ? 'headline warn' : 'headline' }, figure('saved'), ' ', ratio),
    bar(wholeBytes, { compressed, gaps, metadata, saved }),
    html(
      'table',
      { class: 'ledger' },
      row(['Data held in RAM', figure('data')]),
      row(['− RAM used', figure('ram')]),
      part('compressed', 'Compressed pages'),
      part('gaps', 'Gaps in the pool'),
      part('metadata', 'Metadata'),
      row([html('span', {}, '= RAM saved ', swatch('saved')), figure('saved')], 'total'),
    ),
    saved < 0 && note('These pages are too few, or compress too poorly, to pay for the gaps and the metadata.'),
  ];
}

function crashNotes({ path, problem, waitingDevices }: StatsView['sharedMemory']): Child[] {
  const warning = (text: string): HTMLElement => html('p', { class: 'notice warn' }, text);
  const fact = path
    ? 'The pages are in shared memory, and outlast a crash.'
    : 'Shared memory is off, so a crash loses the pages in RAM.';
  return [
    problem ? warning(`${problem}.`) : note(fact),
    waitingDevices.length > 0 &&
      warning(`Pages wait there for devices that are not open: ${waitingDevices.join(', ')}.`),
  ];
}

export function showMemory({ stats, devices }: Snapshot): void {
  const nothing = [
    html('p', { class: 'headline quiet' }, 'Nothing'),
    note('No page is in RAM. Write to a device over NBD or REST, and the saving shows here.'),
  ];
  fill(
    byId('memory-figures'),
    ...(stats.storedPages > 0 ? savings(stats) : nothing),
    note(
      'Capacity is not RAM: the devices offer ',
      bytes(sumOf(devices.map(({ size }) => size))),
      ', and empty slots cost nothing. The whole process, Node.js included, holds ',
      bytes(stats.residentBytes),
      '.',
    ),
    ...crashNotes(stats.sharedMemory),
  );
}
