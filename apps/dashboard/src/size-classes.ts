// zsmalloc's size classes: a column for each, as high as its pages and shaded by how full its zspages are.
import { html, svg, type Child } from './dom.js';
import { formatBytes, formatCount, formatNumber, PAGE_SIZE, sumOf } from './format.js';
import { axis, bytes, note, swatch } from './parts.js';

export interface SizeClass {
  readonly size: number;
  readonly pagesPerZspage: number;
  readonly objectsAllocated: number;
  readonly objectsUsed: number;
  readonly pagesUsed: number;
  readonly freeable: number;
  /** Zspages that are under 10% full, under 20% and so on, and last those that are full. */
  readonly fullness: readonly number[];
}

const BANDS = [
  { colour: 'full', label: 'full', from: 10, to: 11 },
  { colour: 'half-full', label: 'half or more', from: 5, to: 10 },
  { colour: 'sparse', label: 'under half', from: 0, to: 5 },
];
const HEIGHT = 100;

function describe({ size, objectsUsed, objectsAllocated, pagesUsed }: SizeClass): string {
  const objects = `${formatNumber(objectsUsed)} of ${formatCount(objectsAllocated, 'object')} used`;
  return `Class ${size}: ${objects}, in ${formatCount(pagesUsed, 'page')}`;
}

function pagesIn({ from, to }: (typeof BANDS)[number], { fullness, pagesPerZspage }: SizeClass): number {
  return sumOf(fullness.slice(from, to)) * pagesPerZspage;
}

function legend(classes: readonly SizeClass[]): HTMLElement {
  const keys = BANDS.map((band) => {
    const sizeBytes = PAGE_SIZE * sumOf(classes.map((sizeClass) => pagesIn(band, sizeClass)));
    return html('span', { class: 'key' }, swatch(band.colour), bytes(sizeBytes), ` ${band.label}`);
  });
  return note(...keys);
}

function column(sizeClass: SizeClass, x: number, topPages: number): SVGElement {
  let y = HEIGHT;
  const bands = BANDS.map((band) => {
    const height = (HEIGHT * pagesIn(band, sizeClass)) / topPages;
    y -= height;
    return height > 0 && svg('rect', { class: band.colour, x, y, width: 0.8, height });
  });
  return svg('g', {}, svg('title', {}, describe(sizeClass)), ...bands);
}

export function sizeClassChart(unsorted: readonly SizeClass[]): Child[] {
  if (unsorted.length === 0) return [html('div', { class: 'empty' }, note('No size class is in use.'))];
  const classes = unsorted.toSorted((a, b) => a.size - b.size);
  const topPages = Math.max(...classes.map(({ pagesUsed }) => pagesUsed));
  const freeableBytes = PAGE_SIZE * sumOf(classes.map(({ freeable }) => freeable));
  const marked = new Set([0, classes.length >> 1, classes.length - 1]);
  const frame = { viewBox: `0 0 ${classes.length} ${HEIGHT}`, preserveAspectRatio: 'none', role: 'img' };
  const columns = classes.map((sizeClass, index) => column(sizeClass, index, topPages));
  return [
    note('RAM of each size class, by how full its zspages are'),
    html(
      'div',
      { class: 'chart classes' },
      axis('y', [formatBytes(topPages * PAGE_SIZE), '0']),
      svg('svg', { ...frame, 'aria-label': `RAM in each of ${classes.length} size classes` }, ...columns),
      axis(
        'x',
        [...marked].map((index) => `${classes[index].size} B`),
      ),
    ),
    legend(classes),
    note(`Compaction would free ${freeableBytes > 0 ? formatBytes(freeableBytes) : 'nothing'} in these classes.`),
  ];
}
