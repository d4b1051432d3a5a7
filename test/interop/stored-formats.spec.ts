import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { Redis } from 'ioredis';
import { cleanUp, startDaemon } from '../support/daemon.js';
import { startRedis, stopAllRedis } from '../support/redis.js';
import { folderWith, storedPages, VERSION_1 } from '../support/stored-pages.js';

afterAll(() => cleanUp().then(stopAllRedis));

it('gives back the pages in Redis keys of version 1', async () => {
  const server = await startRedis();
  const redis = new Redis(server.address);
  for (const [key, value] of Object.entries(JSON.parse(readFileSync(join(VERSION_1, 'redis-keys.json'), 'utf8')))) {
    if (typeof value === 'string') await redis.set(key, value);
    else for (const field in value) await redis.hset(key, field, Buffer.from(value[field], 'base64'));
  }
  await redis.quit();

  const devices = [{ name: 'far', size: '1M', backing: { type: 'redis', nodes: [server.address] } }];
  const daemon = await startDaemon({ devices }, { folder: folderWith('redis-state-folder') });
  expect(await daemon.device('far')).toMatchObject({ state: 'ok', storedPages: 2, backingPages: 70 });
  expect(await daemon.holds('far', 0, storedPages('far', 72))).toBe(true);
});
