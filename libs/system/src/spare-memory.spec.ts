import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir, totalmem } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { expect, it } from '@jest/globals';
import { spareMemory } from './spare-memory.js';

const meminfo = (swapKib) => `MemTotal:  100 kB\nMemFree:  1 kB\nMemAvailable:  50 kB\nSwapFree:  ${swapKib} kB`;
const V2 = {
  'proc/self/cgroup': '0::/a/b',
  'sys/fs/cgroup/a/b/memory.max': 'max',
  'sys/fs/cgroup/a/b/memory.current': 100,
  'sys/fs/cgroup/a/memory.max': 5000,
  'sys/fs/cgroup/a/memory.current': 4900,
  'sys/fs/cgroup/a/memory.stat': 'file 3000\nshmem 2400\ninactive_file 400\nactive_file 200\nslab_reclaimable 50',
};
const v1 = (limit, more = '') => ({
  'proc/self/cgroup': '4:memory:/hidden/by/docker\n0::/',
  'sys/fs/cgroup/memory/memory.usage_in_bytes': 4900,
  'sys/fs/cgroup/memory/memory.stat': `active_file 1\nhierarchical_memory_limit ${limit}\ntotal_inactive_file 400\ntotal_active_file 200\n${more}`,
});
const SWAP = { 'proc/meminfo': meminfo(2) };

/** Each scope as its folder, its total, what is available, and what can be survived. */
function read(files) {
  const root = mkdtempSync(join(tmpdir(), 'zswapd-root-'));
  for (const [path, text] of Object.entries({ 'proc/meminfo': meminfo(0), ...files })) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  const spares = spareMemory(root);
  rmSync(root, { recursive: true });
  return spares.map(({ cgroup, totalBytes, availableBytes, survivableBytes }) =>
    [cgroup ? relative(join(root, 'sys/fs'), cgroup) : 'host', totalBytes, availableBytes, survivableBytes].join(' '),
  );
}

it('reads the host, with its swap', () => {
  expect(read(SWAP)).toEqual(['host 102400 51200 53248']);
  expect(read({ 'proc/meminfo': '' })).toEqual([]);
  expect(spareMemory()[0].totalBytes).toBe(totalmem());
});

it.each([
  ['an ancestor in v2, whose tmpfs is no cache', V2, ['cgroup/a 5000 750 750']],
  [
    'memory.high, which kills nobody',
    { ...V2, 'sys/fs/cgroup/a/b/memory.high': 90 },
    ['cgroup/a 5000 750 750', 'cgroup/a/b 90 -10 Infinity'],
  ],
  ['v2 with swap', { ...V2, ...SWAP }, ['cgroup/a 5000 750 2798']],
  [
    'v2 with limited swap',
    { ...V2, ...SWAP, 'sys/fs/cgroup/a/memory.swap.max': 30, 'sys/fs/cgroup/a/memory.swap.current': 20 },
    ['cgroup/a 5000 750 760'],
  ],
  ['v2 with no figure of its use', { ...V2, 'sys/fs/cgroup/a/memory.current': '' }, []],
  [
    "a container's root",
    { 'proc/self/cgroup': '0::/', 'sys/fs/cgroup/memory.max': 50, 'sys/fs/cgroup/memory.current': 20 },
    ['cgroup 50 30 30'],
  ],
  ['v1', v1(5000), ['cgroup/memory 5000 700 700']],
  ['v1 without a limit', v1('9223372036854771712'), []],
  [
    'v1 with limited swap',
    { ...v1(5000, 'hierarchical_memsw_limit 5030\ntotal_swap 20'), ...SWAP },
    ['cgroup/memory 5000 700 710'],
  ],
])('reads %s', (_, files, expected) => {
  expect(read(files).slice(1)).toEqual(expected);
});
