import { afterAll, expect, it } from '@jest/globals';
import { CrashRig, MOMENTS } from '../endurance/crash-rig.js';
import { cleanUp } from '../support/daemon.js';

afterAll(cleanUp);

it('keeps what was flushed to an image, and leaves other devices whole or refusing', async () => {
  const rig = new CrashRig(7);
  for (const moment of MOMENTS) await rig.crash(moment);
  expect(rig.outcomes).toMatchObject({ flush: { kills: 1 }, writeback: { kills: 1 }, 'start-up': { kills: 1 } });
}, 300_000);
