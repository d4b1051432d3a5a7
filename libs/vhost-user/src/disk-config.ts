import { PAGE_SIZE } from '#system';
import { LIMITS } from './limits.js';

export const SECTOR_BYTES = 512;

const CONFIG_SPACE_BYTES = 256;
const SECTORS_PER_PAGE = PAGE_SIZE / SECTOR_BYTES;
/** With its header and status, a request then fits a ring of 128, which is the smallest in use. */
const MAX_SEGMENTS = 126;
const MAX_RANGE_SECTORS = 2 ** 21;

/** What virtio-blk tells a guest about its disk. The fields that we have no use for are zero. */
export function diskConfig(sizeBytes: number, queueCount: number): Buffer {
  const config = Buffer.alloc(CONFIG_SPACE_BYTES);
  const fields: Record<string, [offset: number, bytes: number, value: number]> = {
    capacity: [0, 6, Math.floor(sizeBytes / SECTOR_BYTES)],
    maxSegmentBytes: [8, 4, LIMITS.transferBytes / 128],
    maxSegments: [12, 4, MAX_SEGMENTS],
    logicalBlockBytes: [20, 4, SECTOR_BYTES],
    physicalBlockExponent: [24, 1, Math.log2(SECTORS_PER_PAGE)],
    leastGoodSectors: [26, 2, SECTORS_PER_PAGE],
    queueCount: [34, 2, queueCount],
    maxTrimSectors: [36, 4, MAX_RANGE_SECTORS],
    maxTrimRanges: [40, 4, LIMITS.rangesPerRequest],
    trimAlignment: [44, 4, SECTORS_PER_PAGE],
    maxZeroSectors: [48, 4, MAX_RANGE_SECTORS],
    maxZeroRanges: [52, 4, LIMITS.rangesPerRequest],
    zerosMayBeHoles: [56, 1, 1],
  };
  for (const [offset, bytes, value] of Object.values(fields)) config.writeUIntLE(value, offset, bytes);
  return config;
}
