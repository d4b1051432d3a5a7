import type { DeviceView } from '#client/api';
import type { DeviceMap } from '#zswap';
import { html, svg, type Child } from './dom.js';
import { formatBytes, formatNumber, PAGE_SIZE } from './format.js';
import { note, swatch } from './parts.js';
import { TIERS } from './tiers.js';

const COLUMNS = 48;
export const MAP_CELLS = COLUMNS * 8;

function squares(cells: string, letter: string): string {
  const square = (index: number): string => `M${index % COLUMNS},${Math.floor(index / COLUMNS)}h.82v.82h-.82z`;
  return [...cells].map((cell, index) => (cell === letter ? square(index) : '')).join('');
}

/** The device from its first slot to its last, row by row, with the number of pages in each tier. */
export function pageMap({ cells, slotsPerCell }: DeviceMap, { tiers, state }: DeviceView): Child[] {
  if (state === 'unavailable') return [note('Its pages are not known until it has been opened.')];
  const layers = [{ key: 'unused', letter: '.' }, ...TIERS].map(({ key, letter }) =>
    svg('path', { class: key, d: squares(cells, letter) }),
  );
  const scale = `A square is ${formatBytes(slotsPerCell * PAGE_SIZE)}, coloured by its first page.`;
  const frame = { class: 'map', viewBox: `0 0 ${COLUMNS} ${Math.ceil(cells.length / COLUMNS)}`, role: 'img' };
  const keys = TIERS.filter(({ key }) => tiers[key] > 0).map(({ key, label }) =>
    html('span', { class: 'key' }, swatch(key), `${formatNumber(tiers[key])} ${label.toLowerCase()}`),
  );
  return [
    svg('svg', { ...frame, 'aria-label': 'Map of the pages' }, ...layers),
    keys.length > 0 ? note(...keys, html('span', { class: 'scale' }, scale)) : note('No pages.'),
  ];
}
