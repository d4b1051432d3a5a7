import { afterAll, expect, it } from '@jest/globals';
import { KillRig } from '../endurance/kill-rig.js';
import { cleanUp } from '../support/daemon.js';
import { startRedis, stopAllRedis } from '../support/redis.js';

afterAll(() => cleanUp().then(stopAllRedis));

it('loses no acknowledged page of a device on Redis when the daemon is killed', async () => {
  const backing = { type: 'redis', nodes: [(await startRedis()).address], timeoutMs: 20_000 };
  const rig = new KillRig(3, [{ name: 'far', backing }, { name: 'ram' }]);
  for (const moment of ['writeback', 'load', 'recovery', 'writeback', 'shutdown', 'start-up']) await rig.round(moment);
  expect(rig.found.backed).toBeGreaterThan(0);
  await rig.finish();
}, 300_000);
