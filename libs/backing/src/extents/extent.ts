import { PAGE_SIZE } from '#system';

/** The half-open range from `start` up to `start + length`, in whatever unit its owner counts. */
export interface Extent {
  readonly start: number;
  readonly length: number;
}

export function roundUp(position: number, step: number): number {
  return Math.ceil(position / step) * step;
}

/** Cuts a range of bytes at the 4 KiB edge next to `position`. A side is empty if that edge is not inside the range. */
export function splitAtPageEdge(extent: Extent, position: number, rounding: 'up' | 'down'): [Extent, Extent] {
  const end = extent.start + extent.length;
  const edge = (rounding === 'up' ? Math.ceil : Math.floor)(position / PAGE_SIZE) * PAGE_SIZE;
  const cut = Math.min(Math.max(edge, extent.start), end);
  return [
    { start: extent.start, length: cut - extent.start },
    { start: cut, length: end - cut },
  ];
}

/** Cuts a range into parts of at most `step`. */
export function* stepsOf({ start, length }: Extent, step: number): Generator<Extent> {
  for (let done = 0; done < length; done += step) yield { start: start + done, length: Math.min(step, length - done) };
}
