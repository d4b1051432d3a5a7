// The shrinker against a real kernel's limits and its OOM killer.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { cleanUp, ROOT, scratchFolder } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';

const MIB = 2 ** 20;
const timeoutMs = 1_800_000;

afterAll(cleanUp);

// Node.js under emulation takes several minutes.
(process.env.SLOW_TESTS ? describe : describe.skip)('a daemon whose pool is larger than its memory', () => {
  const [disk, pages, script] = ['root.img', 'pages', 'scenario'].map((name) => join(scratchFolder(), name));

  beforeAll(() => {
    writeFileSync(pages, makePages(1, 51_200, 'noise'));
    return run(join(ROOT, 'tools/guest-disk.sh'), [disk], { timeoutMs });
  }, timeoutMs);

  async function reportsOf(scope: string, guestMib: number) {
    writeFileSync(script, `scope=${scope}\n${readFileSync(join(ROOT, 'tools/guest/short-memory.sh'), 'utf8')}`);
    const output = await run(join(ROOT, 'tools/guest.sh'), ['run', script, `${guestMib}`, disk, pages], { timeoutMs });
    return Object.fromEntries(
      Array.from(output.matchAll(/^(\w+) (.+)$/gm), ([, name, value]) => [name, JSON.parse(value)]),
    );
  }

  it.each([
    ['v1', 512, 'memory/service is short'],
    ['v2', 512, 'cgroup/service is short'],
    ['host', 320, 'The host is short'],
  ])(
    'outlives a flood and a growing neighbour: %s',
    async (scope, guestMib, shortage) => {
      const { flooded, squeezed, oomKills } = await reportsOf(scope, guestMib);
      expect(oomKills).toBe(0);
      expect(flooded.poolBytes - squeezed.poolBytes).toBeGreaterThan(32 * MIB);
      expect(squeezed.poolBytes).toBeGreaterThan(4 * MIB);
      expect(squeezed.shortage).toContain(shortage);
    },
    timeoutMs,
  );
});
