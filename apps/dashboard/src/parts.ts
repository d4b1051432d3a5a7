// Small pieces that several panels show.
import { html, svg, type Child } from './dom.js';
import { formatBytes, formatCount } from './format.js';

export type Tone = 'good' | 'warn' | 'bad' | 'quiet';

/** A size that tells its exact value when pointed at. */
export function bytes(sizeBytes: number, text = formatBytes(sizeBytes)): HTMLElement {
  return html('data', { value: sizeBytes, title: formatCount(sizeBytes, 'byte') }, text);
}

export function badge(tone: Tone, text: string): HTMLElement {
  return html('span', { class: `badge ${tone}` }, text);
}

export function note(...children: Child[]): HTMLElement {
  return html('p', { class: 'quiet' }, ...children);
}

export function swatch(colour: string): HTMLElement {
  return html('span', { class: `swatch ${colour}` });
}

export function facts(items: Readonly<Record<string, Child>>): HTMLElement {
  const shown = Object.entries(items).filter(([, value]) => value !== false);
  const pairs = shown.map(([name, value]) => html('div', {}, html('dt', {}, name), html('dd', {}, value)));
  return html('dl', { class: 'facts' }, ...pairs);
}

export function row([heading, ...cells]: readonly Child[], className = ''): HTMLElement {
  const data = cells.map((cell) => html('td', {}, cell));
  return html('tr', { class: className }, html('th', { scope: 'row' }, heading), ...data);
}

export function table(columns: readonly string[], rows: readonly HTMLElement[]): HTMLElement {
  const headings = columns.map((column) => html('th', { scope: 'col' }, column));
  return html('table', {}, html('thead', {}, html('tr', {}, ...headings)), html('tbody', {}, ...rows));
}

/** Parts of a whole, side by side. It only pictures figures that stand beside it, so screen readers skip it. */
export function bar(whole: number, parts: Readonly<Record<string, number>>): SVGElement {
  let x = 0;
  const rectangles = Object.entries(parts).map(([colour, value]) => {
    const width = whole > 0 ? (100 * Math.max(0, value)) / whole : 0;
    x += width;
    return svg('rect', { class: colour, x: x - width, width, height: 1 });
  });
  const frame = { class: 'bar', viewBox: '0 0 100 1', preserveAspectRatio: 'none', 'aria-hidden': 'true' };
  return svg('svg', frame, ...rectangles);
}

export function limitBar(usedBytes: number, limitBytes: number): SVGElement {
  return bar(limitBytes, { [usedBytes >= 0.9 * limitBytes ? 'near-limit' : 'used']: usedBytes });
}

export function axis(direction: 'x' | 'y', labels: readonly string[]): HTMLElement {
  const marks = labels.map((label) => html('span', {}, label));
  return html('div', { class: `${direction}-axis`, 'aria-hidden': 'true' }, ...marks);
}

/** Keeps a long list short, with a button that shows more of it. */
export class Pager {
  private shownCount: number;

  constructor(
    private readonly button: HTMLElement,
    step: number,
    onMore: () => void,
  ) {
    this.shownCount = step;
    button.addEventListener('click', () => {
      this.shownCount += step;
      onMore();
    });
  }

  cut<T>(items: readonly T[]): T[] {
    this.button.hidden = items.length <= this.shownCount;
    this.button.textContent = `Show more (${items.length - this.shownCount} left)`;
    return items.slice(0, this.shownCount);
  }
}
