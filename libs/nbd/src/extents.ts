import type { BlockDevice, Extent } from '#block-device';

/** A short answer is allowed: the client asks again from where it ends. */
const MAX_LOOKUPS = 256;

/** The extents from `offset` on, with neighbours of one kind merged. They may end before `length` does. */
export function mapExtents(device: BlockDevice, offset: number, length: number, onlyOne: boolean): Extent[] {
  const extents: { length: number; hole: boolean }[] = [];
  for (let lookups = 0, mapped = 0; mapped < length && lookups < MAX_LOOKUPS; lookups++) {
    const next = device.extentAt(offset + mapped, length - mapped);
    if (!(next.length >= 1 && next.length <= length - mapped)) {
      throw new RangeError(`The device reported an extent of ${next.length} bytes in a range of ${length - mapped}`);
    }
    const last = extents.at(-1);
    if (last?.hole === next.hole) last.length += next.length;
    else if (last && onlyOne) break;
    else extents.push({ length: next.length, hole: next.hole });
    mapped += next.length;
  }
  return extents;
}
