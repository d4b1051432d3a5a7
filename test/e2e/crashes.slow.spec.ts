import { afterAll, expect, it } from '@jest/globals';
import { CrashRig, MOMENTS } from '../endurance/crash-rig.js';
import { KILL_MOMENTS, KillRig } from '../endurance/kill-rig.js';
import { cleanUp } from '../support/daemon.js';

afterAll(cleanUp);

it('loses no acknowledged write or trim, whenever it is killed', async () => {
  const rig = new KillRig(7);
  for (const moment of KILL_MOMENTS) await rig.round(moment);
  expect(rig.killCount).toBeGreaterThanOrEqual(KILL_MOMENTS.length);
  for (const kind of ['backed', 'grouped', 'shared', 'draining']) expect(rig.found[kind]).toBeGreaterThan(0);
  await rig.finish();
}, 300_000);

it('without shared memory, keeps what was flushed to an image, and leaves other devices whole or refusing', async () => {
  const rig = new CrashRig(7);
  for (const moment of MOMENTS) await rig.crash(moment);
  expect(rig.outcomes).toMatchObject({ flush: { kills: 1 }, writeback: { kills: 1 }, 'start-up': { kills: 1 } });
}, 300_000);
