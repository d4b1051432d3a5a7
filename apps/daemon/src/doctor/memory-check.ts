import type { Finding } from '#client/api';
import { spareMemory, usableMemoryBytes } from '#system';
import { PAGE_SIZE, type Zswap } from '#zswap';
import { residentBytes } from '../shared-memory/footprint.js';
import { formatSize } from '../text/format-size.js';
import { error, orSmallerPool, warning, type Hint, type Outcome } from './check.js';

/** A page's entry and its part of the slot index, wherever the page is. */
const METADATA_BYTES_PER_PAGE = 36;
/** Node.js's own memory is rounded up to this, so that a finding does not come and go with each collection. */
const OWN_STEP_BYTES = 64 * 2 ** 20;

/** Do a full pool, the metadata of full devices and Node.js fit the memory that the daemon may use? */
export function checkMemory(cache: Zswap, hint: Hint): Outcome {
  const { pools, limit, shrinker, metadataBytes: heldMetadataBytes } = cache.core;
  const capacityBytes = cache.devices().reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  const metadataBytes = Math.max(heldMetadataBytes, (capacityBytes / PAGE_SIZE) * METADATA_BYTES_PER_PAGE);
  const ownNowBytes = residentBytes(cache) - pools.totalBytes - heldMetadataBytes;
  const ownBytes = Math.max(1, Math.ceil(ownNowBytes / OWN_STEP_BYTES)) * OWN_STEP_BYTES;
  const [neededBytes, limitBytes] = [limit.maxBytes + metadataBytes + ownBytes, usableMemoryBytes()];
  const [pool, metadata, own, needed] = [limit.maxBytes, metadataBytes, ownBytes, neededBytes].map(formatSize);
  const { name, raise } = limitOf(limitBytes);
  const need = `A full pool (${pool}), the metadata of full devices (${metadata}) and Node.js (${own}) take ${needed}`;
  const summary = `${need}, and ${name} ${formatSize(limitBytes)}`;

  const findings: Finding[] = [];
  if (shrinker.shortage !== null) {
    const remedy = `Free some memory there, or leave less to others: ${hint('pool set --keep-free SIZE')}`;
    findings.push(error('memory_short', shrinker.shortage, remedy));
  }
  if (neededBytes > limitBytes) {
    const smallerPool = orSmallerPool(limitBytes - metadataBytes - ownBytes, hint);
    const smallerDevices = `, or use smaller devices: they offer ${formatSize(capacityBytes)}, and metadata takes 0.9% of what is used`;
    findings.push(warning('memory_limit', summary, raise + (smallerPool || smallerDevices)));
  }
  return { summary, findings };
}

function limitOf(limitBytes: number): { name: string; raise: string } {
  const source = spareMemory().find(({ totalBytes }) => totalBytes === limitBytes);
  if (!source) return { name: "the daemon's limit is", raise: 'Raise that limit (ulimit -v or -d, or its cgroup)' };
  if (source.cgroup === undefined) return { name: 'the host has', raise: 'Add RAM' };
  return { name: `the cgroup ${source.cgroup} allows`, raise: "Raise the cgroup's limit (MemoryMax= under systemd)" };
}
