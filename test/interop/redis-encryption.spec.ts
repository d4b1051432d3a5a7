import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import { cleanUp, startDaemon } from '../support/daemon.js';
import { MARKER, markedPages } from '../support/markers.js';
import { makePages } from '../support/pages.js';
import { startRedis, stopAllRedis } from '../support/redis.js';

jest.setTimeout(120_000);

const pages = markedPages(1, 240);
let redis, daemon;

/** Every record of the device, as [key, field, bytes]. */
async function recordsOf(device) {
  const records = [];
  for (const key of await redis.keys(`*${device}*`)) {
    if ((await redis.type(key)) !== 'hash') continue;
    for (const [field, bytes] of Object.entries(await redis.hgetallBuffer(key))) records.push([key, field, bytes]);
  }
  return records;
}

const plainCount = async (device) => (await recordsOf(device)).filter(([, , bytes]) => bytes.includes(MARKER)).length;

async function putFar(device, index, contents) {
  await daemon.store(device, index, contents);
  await daemon.call('POST', `/v1/devices/${device}/writeback`);
}

beforeAll(async () => {
  const server = await startRedis();
  redis = new Redis(server.address);
  const backing = { type: 'redis', nodes: [server.address] };
  daemon = await startDaemon({ devices: ['old', 'young'].map((name) => ({ name, size: '16M', backing })) });
});
afterAll(async () => {
  redis.disconnect();
  await cleanUp().then(stopAllRedis);
});

it('encrypts the records from before the key, and deletes those that a kill left, while clients go on', async () => {
  await putFar('old', 0, Buffer.concat([pages, pages]));
  const before = await recordsOf('old');
  await daemon.call('DELETE', '/v1/devices/old/pages/240?count=240');
  writeFileSync(join(daemon.folder, 'key'), 'ab'.repeat(32), { mode: 0o600 });
  await daemon.stop('SIGKILL');
  // As if the kill had come before any deletion was sent.
  for (const [key, field, bytes] of before) await redis.hset(key, field, bytes);
  daemon = await daemon.restart({ config: { ...daemon.config, encryption: { keyFile: 'key' } } });
  expect(await plainCount('old')).toBe(320);

  const [result, isWhole] = await Promise.all([
    daemon.call('POST', '/v1/devices/old/encrypt'),
    daemon.holds('old', 0, pages),
    putFar('old', 1000, pages),
    putFar('young', 0, pages),
  ]);
  expect(isWhole).toBe(true);
  expect(result.encryptedPages).toBeGreaterThan(0);
  expect([await plainCount('old'), await plainCount('young')]).toEqual([0, 0]);
  expect(await recordsOf('young')).toHaveLength(160);

  daemon = await daemon.restart();
  expect((await daemon.device('old')).encryption).toEqual({ plainPages: 0, hasPlainRemains: false });
  for (const [name, index] of [
    ['old', 0],
    ['old', 1000],
    ['young', 0],
  ])
    expect(await daemon.holds(name, index, pages)).toBe(true);
});

it('gives an error for records that have changed places, though their pages are equal', async () => {
  const page = makePages(7, 1, 'noise');
  const known = new Set((await recordsOf('young')).map(([key, field]) => `${key} ${field}`));
  await putFar('young', 2000, Buffer.concat([page, page]));
  const [one, other] = (await recordsOf('young')).filter(([key, field]) => !known.has(`${key} ${field}`));
  await redis.hset(one[0], one[1], other[2]);
  await redis.hset(other[0], other[1], one[2]);
  for (const index of [2000, 2001]) {
    const { status, body } = await daemon.request('GET', `/v1/devices/young/pages/${index}`);
    expect([status, body.reason]).toEqual([500, 'corrupt_page']);
  }
  expect(await daemon.holds('old', 0, pages)).toBe(true);
});
