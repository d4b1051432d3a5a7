import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir, totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, it } from '@jest/globals';
import { usableMemoryBytes } from './usable-memory.js';

const V1_NO_LIMIT = '9223372036854771712';
const inV2 = (files) => ({ 'proc/self/cgroup': '0::/a/b/c', 'sys/fs/cgroup/a/b/c/memory.max': 'max', ...files });
const inV1 = (files) => ({
  'proc/self/cgroup': '5:cpu:/other\n4:blkio,memory:/a/b\n0::/',
  'sys/fs/cgroup/memory/other/memory.limit_in_bytes': 1,
  ...files,
});

it.each([
  ['no cgroups', {}, totalmem()],
  ['no limit', inV2({ 'sys/fs/cgroup/a/sibling/memory.max': 1 }), totalmem()],
  ['its own limit', inV2({ 'sys/fs/cgroup/a/b/c/memory.max': 5000 }), 5000],
  ["a parent's limit", inV2({ 'sys/fs/cgroup/a/b/memory.max': 5000 }), 5000],
  ['the lowest of several', inV2({ 'sys/fs/cgroup/a/memory.max': 4000, 'sys/fs/cgroup/a/b/memory.max': 5000 }), 4000],
  ['memory.high', inV2({ 'sys/fs/cgroup/a/memory.high': 3000, 'sys/fs/cgroup/a/memory.max': 5000 }), 3000],
  ["a container's root", { 'proc/self/cgroup': '0::/', 'sys/fs/cgroup/memory.max': 5000 }, 5000],
  ['v1 without a limit', inV1({ 'sys/fs/cgroup/memory/a/b/memory.limit_in_bytes': V1_NO_LIMIT }), totalmem()],
  ["a parent's limit in v1", inV1({ 'sys/fs/cgroup/memory/a/memory.limit_in_bytes': 5000 }), 5000],
  ['a hidden ancestor in v1', inV1({ 'sys/fs/cgroup/memory/memory.stat': 'rss 7\nhierarchical_memory_limit 50' }), 50],
  ['ulimit -v', { 'proc/self/limits': 'Max data size  unlimited  unlimited\nMax address space  6000  9000' }, 6000],
  ['ulimit -d', { 'proc/self/limits': 'Max data size  7000  unlimited\nMax address space  unlimited  9000' }, 7000],
])('finds the usable memory with %s', (_, files, expectedBytes) => {
  const root = mkdtempSync(join(tmpdir(), 'zswapd-root-'));
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  const foundBytes = usableMemoryBytes(root);
  rmSync(root, { recursive: true });
  expect(foundBytes).toBe(expectedBytes);
});
