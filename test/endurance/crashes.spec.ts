// npm run test:crashes. CRASH_COUNT (default 1000) and CRASH_SEED (default 1) change the run. An even seed encrypts.
import { afterAll, expect, it } from '@jest/globals';
import { cleanUp } from '../support/daemon.js';
import { CrashRig, MOMENTS } from './crash-rig.js';
import { KILL_MOMENTS, KillRig } from './kill-rig.js';

const totalCount = Number(process.env.CRASH_COUNT ?? 1000);
const killCount = Math.max(MOMENTS.length, Math.ceil(totalCount / 5));
const seed = Number(process.env.CRASH_SEED ?? 1);

afterAll(cleanUp);

it(
  `loses nothing in ${totalCount} kills, with seed ${seed}`,
  async () => {
    const rig = new KillRig(seed);
    if (seed % 2 === 0) rig.addKey();
    while (rig.killCount < totalCount) {
      for (const moment of KILL_MOMENTS) await rig.round(moment);
      process.stderr.write(`${JSON.stringify(rig.summary)}\n`);
    }
    await rig.finish();
    // A short run may miss a moment or a driver by chance.
    if (totalCount >= 100) expect(Object.entries({ ...rig.hits, ...rig.found }).filter(([, n]) => n === 0)).toEqual([]);
  },
  Math.min((totalCount + 10) * 120_000, 2 ** 31 - 1),
);

it(
  `keeps its promises without shared memory through ${killCount} kills, with seed ${seed}`,
  async () => {
    const rig = new CrashRig(seed);
    for (let kill = 0; kill < killCount; kill++) {
      const moment = MOMENTS[kill % MOMENTS.length];
      while (rig.outcomes[moment].kills <= Math.floor(kill / MOMENTS.length)) await rig.crash(moment);
      if ((kill + 1) % 10 === 0) process.stderr.write(`${kill + 1} kills: ${JSON.stringify(rig.outcomes)}\n`);
    }
    expect(rig.outcomes.load.refused).toBeGreaterThan(0);
    expect(rig.outcomes['start-up'].whole).toBeGreaterThan(0);
  },
  killCount * 120_000,
);
