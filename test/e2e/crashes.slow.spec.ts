import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { CrashRig, MOMENTS } from '../endurance/crash-rig.js';
import { KILL_MOMENTS, KillRig } from '../endurance/kill-rig.js';
import { cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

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

it('with resetAfterReboot, empties a lost device only if the host has booted since', async () => {
  const afterCrash = 'resetAfterReboot';
  let daemon = await startDaemon({ sharedMemory: 'off', devices: [{ name: 'rebooted', size: '1M', afterCrash }] });
  await daemon.call('POST', '/v1/devices', { name: 'killed', size: '1M', afterCrash });
  for (const name of ['rebooted', 'killed']) await daemon.store(name, 0, makePages(1, 4));
  await daemon.stop('SIGKILL');
  const marker = join(daemon.stateDir, 'devices/rebooted.saved.live');
  writeFileSync(marker, JSON.stringify({ ...JSON.parse(readFileSync(marker, 'utf8')), bootId: 'an earlier boot' }));

  daemon = await daemon.restart();
  expect(await daemon.call('GET', '/v1/devices')).toMatchObject([
    { name: 'rebooted', afterCrash, state: 'ok', storedPages: 0 },
    { name: 'killed', afterCrash, state: 'lost' },
  ]);
});
