import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { builtInDrivers } from '#drivers';
import { usableMemoryBytes } from '#system';
import { DriverRegistry } from '#zpool/internal';
import { schemaOf } from '../values/fields.js';
import { backingOptions, cgroupSettings, deviceSettings, poolSettings } from './cache-settings.js';
import { ConfigFile } from './schema.js';
import { ConfigFolder } from './testing/config-folder.js';

const folder = new ConfigFolder();
afterAll(() => folder.remove());

const part = (percent) => Math.floor((usableMemoryBytes() * percent) / 100);
const device = (line) => `devices:\n  - name: a\n    ${line}`;
const redis = (keys) => device(`size: 1M\n    backing: { type: redis, ${keys} }`);

/** For each word that the schema offers: its key, and a config that has nothing else. */
function offeredWords(schema, key = '', wrap = (value) => value) {
  const { properties = {}, items, oneOf, anyOf } = schema;
  const variant = properties.type?.enum?.[0];
  return [
    ...(schema.enum ?? []).map((word) => [key, word, wrap]),
    ...(oneOf ?? anyOf ?? []).flatMap((choice) => offeredWords(choice, key, wrap)),
    ...(items ? offeredWords(items, `${key}[0]`, (item) => wrap([item])) : []),
    ...Object.entries(properties).flatMap(([name, inner]) =>
      offeredWords(inner, key ? `${key}.${name}` : name, (value) => wrap({ type: variant, [name]: value })),
    ),
  ];
}

it('takes every word that it offers, in any case', async () => {
  const words = offeredWords(schemaOf(ConfigFile));
  expect(words.map(([, word]) => word)).toEqual(expect.arrayContaining(['resetAfterReboot', 'best-fit', 'never']));
  for (const [key, word, wrap] of words) {
    for (const spelling of [word, word.toLowerCase(), word.toUpperCase()]) {
      const mistakes = await folder.mistakes(JSON.stringify(wrap(spelling)));
      expect(mistakes.filter((line) => line.includes(` ${key} `))).toEqual([]);
    }
  }
});

describe('a percentage', () => {
  it('is a part of RAM wherever a size goes', async () => {
    const { pool, cgroups, devices } = await folder.load(`
pool: { maxSize: 10%, keepFree: 2.5 % }
cgroups: { path: /a, zswapMax: 25% }
devices: { name: a, size: 150%, memLimit: 5%, writebackBudget: 400%, backing: { type: swapfile, maxSize: 200% } }`);
    const drivers = new DriverRegistry(builtInDrivers);
    expect(poolSettings(pool, drivers)).toMatchObject({ maxBytes: part(10), keepFreeBytes: part(2.5) });
    expect(cgroupSettings(cgroups[0]).zswapMax).toBe(part(25));
    expect(deviceSettings(devices[0])).toMatchObject({ memLimitBytes: part(5), writebackBudgetBytes: part(400) });
    expect(backingOptions(devices[0], folder.path)).toMatchObject({ maxSize: part(200) });
    expect(devices[0].size).toBe('150%');
  });

  it('can come from a flag or a variable', async () => {
    expect((await folder.load('', { size: '50%' })).devices[0].size).toBe('50%');
    expect((await folder.load('', {}, { ZSWAPD_SIZE: '75 %' })).devices[0].size).toBe('75%');
  });
});

describe("other programs' spellings", () => {
  it.each([
    [device('size: ram / 2'), '; write 50%'],
    [device('size: ram'), '; write 100%'],
    [device('size: RAM*3/4'), '; write 75%'],
    [device('size: 1.5 * ram'), '; write 150%'],
    [device('size: 50% of RAM'), '; write 50%'],
    [device('size: 8 * 1024'), '; write 8G'],
    [device('size: 0.5'), 'for a part of RAM write 50%'],
    [device('size: min(ram / 2, 4096)'), 'write 50% or 4G (on this machine it comes to'],
    [device('size: ram - 512'), 'write a part of RAM, as in 50%'],
    [device('size: 12,5%'), 'as in 12.5%'],
    [device('size: 0%'), 'above 0'],
    [device('size: 1M\n    zram-size: ram'), "zram-generator's name; here it is a device's size"],
    [device('size: 1M\n    idleWritebackAge: 1h 30min'), '; write 90m'],
    [device('size: 1M\n    idleWritebackAge: infinity'), 'for no limit write never'],
    [device('size: 1M\n    backing: /dev/spare'), 'write { type: swapfile, path: PATH }'],
    ['cgroups: { path: /a, zswapMax: infinity }', 'for no limit write max'],
    ['cgroups: { path: /a, zswapMax: 120% }', 'the most is 100%'],
    ['cgroups: { path: /a, MemoryZSwapMax: 1G }', "systemd's name; here it is a cgroup's zswapMax"],
    ['pool:\n  compressor: zstd(level=3)', 'write compressor: zstd, level: 3'],
    ['pool:\n  compressor: zstd:-1', 'write compressor: zstd, level: -1'],
    ['pool:\n  compressor: lz4hc', 'write compressor: lz4, level: 9'],
    ['pool:\n  compressor: lzo-rle', 'write compressor: lz4'],
    [
      'pool:\n  compressor: lzo-rle zstd(level=9) (type=idle)',
      'write compressor: lz4, recompression: { codecs: [{ algo: zstd, level: 9 }] }',
    ],
    ['pool:\n  recompression:\n    codecs: algo=zstd level=12', 'write { algo: zstd, level: 12 }'],
    ['pool: { driver: z3fold }', 'zsmalloc takes its place'],
    ['[zram0]\nzram-size = ram / 2\n', "as in zram-generator's file"],
    [redis('nodes: a, db: 2'), 'did you mean database?'],
    [redis('nodes: a, timeoutMs: 5s'), '; write 5000'],
  ])('in %j get ours', async (contents, advice) => {
    expect(await folder.mistakes(contents)).toEqual([expect.stringContaining(advice)]);
  });
});

describe('a Redis server', () => {
  it.each([
    ['redis://cache', { nodes: ['cache:6379'] }],
    ['redis://me:p%40ss%2F%C3%A9@[::1]:7/3', { nodes: ['[::1]:7'], username: 'me', password: 'p@ss/é', database: 3 }],
    ['REDISS://:a@b:c@cache/', { nodes: ['cache:6379'], password: 'a@b:c', tls: { enabled: true } }],
    ['valkey://word@cache?db=2', { nodes: ['cache:6379'], password: 'word', database: 2 }],
    ['redis://[fe80::1%25eth0]?password=a@b', { nodes: ['[fe80::1%eth0]:6379'], password: 'a@b' }],
    [
      'unix://me:word@/run/a%20b.sock?db=1',
      { nodes: ['unix:/run/a b.sock'], username: 'me', password: 'word', database: 1 },
    ],
    ['/run/a.sock', { nodes: ['unix:/run/a.sock'] }],
    ['unix:a.sock', { nodes: [`unix:${folder.path}/a.sock`] }],
    ['unix:7000', { nodes: ['unix:7000'] }],
  ])('can be named %s', async (node, expected) => {
    const [{ backing }] = (await folder.load(redis(`nodes: '${node}'`))).devices;
    expect(backing).toEqual({ type: 'redis', ...expected });
  });

  it('takes the word before the @ for the user, if the password is in a file', async () => {
    const [{ backing }] = (await folder.load(redis("nodes: 'redis://me@cache', passwordFile: word"))).devices;
    expect(backing).toMatchObject({ username: 'me', passwordFile: join(folder.path, 'word') });
  });

  it.each([
    [redis("nodes: 'redis://:horse/1@cache'"), 'write them as %2F'],
    [redis("nodes: 'redis://:horse#1@cache'"), 'write them as %2F'],
    [redis("nodes: 'redis://:horse%@cache'"), 'write a plain one as %25'],
    [redis("nodes: 'redis://me:horse'"), 'is not written HOST:PORT'],
    [redis("nodes: 'https://:horse@cache'"), 'rediss://'],
    [redis("nodes: 'redis://cache/horse'"), 'not a number'],
    [redis("nodes: 'redis://cache?horse'"), 'other than db'],
    [redis("nodes: '-h cache -a horse'"), 'flags of redis-cli'],
    [redis('nodes: "redis://:horse\\t@cache"'), 'on one line'],
    [redis("nodes: 'redis://:horse@cache', password: other"), 'more than one password'],
    [redis("nodes: 'redis://:horse@cache', passwordFile: a"), 'not both'],
    [redis("nodes: 'rediss://:horse@cache', tls: false"), 'tls is false'],
    [redis("nodes: 'redis://:horse@cache/1', cluster: true"), 'only database 0'],
    [redis("nodes: 'unix:a', cluster: true"), 'Unix socket'],
    [redis("nodes: '::1'"), 'brackets'],
    [redis("url: 'redis://:horse@cache'"), 'did you mean nodes?'],
    [redis('redis://me:horse@cache'), 'is not a known key'],
    [redis('nodes: a, password:horse'), 'is not a known key'],
    [redis('nodes: a, password: *horse'), 'single quotes'],
    [device('size: 1M\n    backing:\n      password: |horse'), 'single quotes'],
    [device('size: 1M\n    backing: redis://:horse@cache'), 'write { type: redis, nodes: URL }'],
    [device("size: 1M\n    backing: { type: 'redis://:horse@cache' }"), 'must be one of'],
  ])('is refused without its password in %j', async (contents, advice) => {
    const message = (await folder.mistakes(contents)).join('\n');
    expect(message).toContain(advice);
    expect(message).not.toContain('horse');
  });
});
