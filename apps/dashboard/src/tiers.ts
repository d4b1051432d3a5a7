import type { StatsView } from '#client/api';
import { byId, fill, html, svg } from './dom.js';
import { formatClock, formatNumber, sumOf } from './format.js';
import type { History, Sample } from './history.js';
import { axis, note, swatch } from './parts.js';

interface Tier {
  readonly key: keyof StatsView['tiers'];
  /** What a device's map calls it. */
  readonly letter: string;
  readonly label: string;
  readonly meaning: string;
}

/** From the bottom of the chart to its top. */
export const TIERS: readonly Tier[] = [
  { key: 'sameFilled', letter: 's', label: 'Same-filled', meaning: 'one word each' },
  { key: 'shared', letter: 'd', label: 'Shared', meaning: 'duplicates' },
  { key: 'hot', letter: 'h', label: 'Hot', meaning: 'fast codec' },
  { key: 'cold', letter: 'c', label: 'Cold', meaning: 'recompressed' },
  { key: 'backing', letter: 'b', label: 'Backing', meaning: 'out of RAM' },
];

const WIDTH = 1000;
const HEIGHT = 200;
const SHORTEST_SPAN_MS = 30_000;

function pagesUpTo(tierCount: number, { stats }: Sample): number {
  return sumOf(TIERS.slice(0, tierCount).map(({ key }) => stats.tiers[key]));
}

/** A round number, with a round half, that is no less than the count. */
function ceilingOf(pageCount: number): number {
  const step = 2 * 10 ** Math.max(0, Math.floor(Math.log10(pageCount / 2.5)));
  return Math.ceil(pageCount / step) * step;
}

function chart(stretches: History['stretches']): HTMLElement {
  const samples = stretches.flat();
  const mostPages = Math.max(...samples.map((sample) => pagesUpTo(TIERS.length, sample)));
  if (mostPages === 0) return html('div', { class: 'empty' }, note('No pages so far.'));

  const topPages = ceilingOf(mostPages);
  const startMs = samples[0].timeMs;
  const spanMs = Math.max(SHORTEST_SPAN_MS, samples[samples.length - 1].timeMs - startMs);
  const edge = (stretch: Sample[], tierCount: number): string[] =>
    stretch.flatMap((sample, index) => {
      const x = Math.round((WIDTH * (sample.timeMs - startMs)) / spanMs);
      const y = (HEIGHT * (1 - pagesUpTo(tierCount, sample) / topPages)).toFixed(1);
      // The last sample gets some width, or a lone one would be invisible.
      return index < stretch.length - 1 ? `${x},${y}` : [`${x},${y}`, `${x + 6},${y}`];
    });
  const areas = TIERS.map(({ key }, index) => {
    const outlines = stretches.map((stretch) => [...edge(stretch, index + 1), ...edge(stretch, index).reverse()]);
    return svg('path', { class: key, d: outlines.map((points) => `M${points.join(' ')}Z`).join('') });
  });

  const grid = svg('path', { class: 'grid', d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0,${y}H${WIDTH}`).join('') });
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', role: 'img' };
  return html(
    'div',
    { class: 'chart' },
    axis(
      'y',
      [topPages, topPages / 2, 0].map((pageCount) => formatNumber(pageCount)),
    ),
    svg('svg', { ...frame, 'aria-label': 'Pages by tier over time; the latest counts follow' }, grid, ...areas),
    axis(
      'x',
      [0, 0.5, 1].map((share) => formatClock(startMs + share * spanMs)),
    ),
  );
}

export function showTiers({ tiers }: StatsView, history: History): void {
  const entries = TIERS.map(({ key, label, meaning }) =>
    html(
      'div',
      {},
      html('dt', {}, swatch(key), label),
      html('dd', {}, formatNumber(tiers[key])),
      html('dd', { class: 'meaning' }, meaning),
    ),
  );
  fill(byId('tier-chart'), chart(history.stretches));
  fill(byId('tier-legend'), html('dl', { class: 'facts' }, ...entries));
}
