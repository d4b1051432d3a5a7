// npm run test:crashes. CRASH_COUNT (default 200) and CRASH_SEED (default 1) change the run.
import { afterAll, expect, it } from '@jest/globals';
import { cleanUp } from '../support/daemon.js';
import { CrashRig, MOMENTS } from './crash-rig.js';

const killCount = Number(process.env.CRASH_COUNT ?? 200);
const seed = Number(process.env.CRASH_SEED ?? 1);

afterAll(cleanUp);

it(
  `keeps its promises through ${killCount} kills, with seed ${seed}`,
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
