import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import iconv from 'iconv-lite';
import { SeededRandom } from '#system';
import { loadConfig } from './load-config.js';
import { ConfigFolder } from './testing/config-folder.js';

const folder = new ConfigFolder();
afterAll(() => folder.remove());

const CLEAN = `# Größe
stateDir: ./café
pool:
  compressor: lz4
  maxSize: 1610612736
  acceptThresholdPercent: 80
  dedup: true
devices:
  - name: swap0
    size: 536870912
`;

describe('a config as people save it', () => {
  it('reads the clean file', async () => {
    expect(await folder.load(CLEAN)).toMatchObject({
      stateDir: join(folder.path, 'café'),
      pool: { compressor: 'lz4', maxSize: 1.5 * 2 ** 30, acceptThresholdPercent: 80, dedup: true },
      devices: [{ name: 'swap0', size: 2 ** 29 }],
    });
  });

  it.each([
    ['a byte-order mark', `\ufeff${CLEAN}`],
    ...['utf-16le', 'utf-16be', 'utf-32le'].map((name) => [name, iconv.encode(CLEAN, name, { addBOM: true })]),
    ['UTF-16 without a mark', iconv.encode(CLEAN, 'utf-16le')],
    ['Windows-1252', iconv.encode(CLEAN, 'windows-1252')],
    ['a comment in Windows-1252 above UTF-8', Buffer.concat([Buffer.from('# Größe\n', 'latin1'), Buffer.from(CLEAN)])],
    ['no-break spaces', CLEAN.replaceAll(' ', '\u00a0')],
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['document markers', `---\n${CLEAN}---\n`],
    ['1.5 GiB', CLEAN.replace('1610612736', '1.5 GiB')],
    ['512mb', CLEAN.replace('536870912', '512mb')],
    ['hexadecimal', CLEAN.replace('536870912', '0x20000000')],
    ['LZ4', CLEAN.replace('lz4', 'LZ4')],
    ...['yes', '1', 'True', '"on"'].map((word) => [`${word} for true`, CLEAN.replace('true', word)]),
    [
      'quoted numbers',
      CLEAN.replace(/(\d+)$/gm, (digits) => (digits === '4' || digits === '0' ? digits : `"${digits}"`)),
    ],
    ['whole numbers with .0', CLEAN.replace(/ \d+$/gm, '$&.0')],
    ['80%', CLEAN.replace('80', '80 %')],
    ['one item for a list', CLEAN.replace('- name', '  name')],
    ['keys with nothing after them', `${CLEAN}cgroups:\nhttp:\n`],
    [
      'JSON with tabs',
      JSON.stringify(
        {
          stateDir: './café',
          pool: { compressor: 'lz4', maxSize: '1.5G', acceptThresholdPercent: 80, dedup: true },
          devices: [{ name: 'swap0', size: 2 ** 29 }],
        },
        null,
        '\t',
      ),
    ],
  ])('gives the same with %s', async (_, contents) => {
    expect(await folder.load(contents)).toEqual(await folder.load(CLEAN));
  });

  it.each(['', '\ufeff', '# nothing\n', '{}', '---\n'])('takes %j for no config', async (contents) => {
    const { config } = await loadConfig({}, {});
    expect(await folder.load(contents)).toEqual({ ...config, folder: folder.path, file: join(folder.path, 'c.yaml') });
    expect(config.devices).toEqual([{ name: 'swap0', size: 4 * 2 ** 30, backing: { type: 'swapfile' } }]);
  });

  it('keeps the spelling of text that looks like something else', async () => {
    const { devices } = await folder.load(
      'devices: { name: 007, size: 1M, backing: { type: redis, nodes: a, password: True } }',
    );
    expect(devices).toMatchObject([{ name: '007', backing: { password: 'True' } }]);
  });

  it('starts paths at the file, or at ~', async () => {
    folder.write('my-driver.mjs', readFileSync('examples/driver-plugin.mjs'));
    expect(await folder.load(readFileSync('test/fixtures/config.yaml'))).toMatchObject({
      stateDir: join(folder.path, 'state'),
      http: { listen: '127.0.0.1:9747' },
      nbd: { listen: [{ address: `unix:${folder.path}/state/nbd.sock` }] },
      devices: [{ backing: { path: join(folder.path, 'state/swap0.swap') } }],
    });
    expect((await folder.load('stateDir: ~/zswapd')).stateDir).toBe(join(homedir(), 'zswapd'));
  });
});

describe('mistakes', () => {
  it.each([
    [
      'pool:\n  maxSize: 1,5G',
      /^c.yaml:2:3: pool.maxSize must be a size.*"1,5G"; write decimals with a point, as in 1.5G$/,
    ],
    ['pool:\n  maxSize: 1,024M', /and no separators$/],
    ['pool:\n  maxSize: 1.024', /leave out the separators$/],
    ['pool:\n  maxSize: G', /^c.yaml:2:3: pool.maxSize .*as in 1G$/],
    ['pool:\n  maxSize: 12X', /^c.yaml:2:3: pool.maxSize .*not "12X"$/],
    ['pool:\n  maxSize: 101%', /pool.maxSize must be/],
    ['pool:\n\tdedup: true', /^c.yaml:2:1: this line is indented with a tab/],
    [
      'pool:\n\tdedup: true\n  level: 1\n  maxSize: 1G',
      /^c.yaml:2:1: this line is indented with a tab; YAML needs spaces$/,
    ],
    ['pool:\n  dedup: true\n  dedup: false', /^c.yaml:3:3: the key dedup is repeated/],
    ['pool:\n  compresor: lz4', /^c.yaml:2:3: pool.compresor is not a known key; did you mean compressor\?$/],
    ['pool:\n  max_size: 1G', /did you mean maxSize\?$/],
    ['pool:\n  max_pool_percent: 20', /^c.yaml:2:3: .* is the kernel's name; here it is pool.maxSize/],
    ['pool:\n  driver: zsmaloc', /^c.yaml:2:3: pool.driver .*did you mean zsmalloc\?$/],
    ['pool: { level: 15 }', /pool.level must be from 1 to 12 for lz4/],
    ['pool: { compressor: zsdt, level: 15 }', /pool.compressor must be one of/],
    ['pool: { driverOptions: { colour: red } }', /pool.driverOptions are refused/],
    ['// mine\n{\n  "pool": {}\n}', /^c.yaml:1:1: remove the \/\/; a comment starts with #$/],
    [Buffer.from('stateDir: \xc3\xa9t\xe9', 'latin1'), /line 1 mixes encodings/],
    ['- a\n- b', /^c.yaml:1:1: The top level must be a mapping/],
    ['a: 1\n---\nb: 2', /a second document starts at line 2/],
    ['devices: [{ name: a, size: 1M, constructor: 1 }]', /devices\[0\].constructor is not a known key/],
    ['__proto__: { stateDir: x }', /__proto__ is not a known key/],
    ['"a\\nb": 1', /^c.yaml:1:1: "a\\nb" is not a known key/],
    ['devices: [{ name: ../a, size: 1M }]', /devices\[0\].name is not valid/],
    ['devices: [{ name: a }]', /devices\[0\].size is missing/],
    [
      'devices: [{ name: a, size: 1M, backing: { path: x } }]',
      /backing must be a mapping with a type: swapfile, image/,
    ],
    ['devices: [{ name: a, size: 1M, backing: { type: swapfile, maxSize: 4K } }]', /maxSize .*at least 64K/],
    ['devices: [{ name: a, size: 1M, backing: { type: redis, nodes: [a, b] } }]', /nodes .*needs cluster: true/],
    [
      'devices: [&a { name: a, size: 1M, backing: { type: swapfile } }, *a]',
      /devices\[1\].name is a, as in devices\[0\]/,
    ],
    ['cgroups: [{ path: /a/../b }]', /cgroups\[0\].path is not valid/],
    ['nbd: { listen: "0.0.0.0:10809" }', /nbd.listen\[0\] would let anybody .*nbd.allowInsecure/],
    ['nbd: { listen: "[::]:10809" }', /would let anybody/],
    ['nbd: { listen: { address: "0.0.0.0:1", tls: no }, tls: { certFile: a, keyFile: b } }', /would let anybody/],
    ['nbd: { listen: "0.0.0.0:1", tls: { certFile: a } }', /nbd.tls.keyFile is missing/],
    ['nbd: { clients: [{ commonName: a, exports: [a] }] }', /needs nbd.tls.caFile/],
  ])('names the one in %j', async (contents, line) => {
    expect(await folder.mistakes(contents)).toEqual([expect.stringMatching(line)]);
  });

  it.each(['allowInsecure: true', 'tls: { certFile: a, keyFile: b }'])(
    'lets NBD leave loopback with %s',
    async (key) => {
      expect(await folder.mistakes(`nbd: { listen: "0.0.0.0:10809", ${key} }`)).toEqual([]);
    },
  );

  it('reports all of them in one run, in the order of the file', async () => {
    const lines = await folder.mistakes(`statedir: x
pool: { driver: nope, dedup: maybe }
pool: { driver: nope, dedup: maybe, maxSize: G }
nbd:
  listen: 0.0.0.0:10809
  maxConnections: 0
cgroups:
  - /a
  - { path: /b, zswapMax: lots }
  - { path: /b }
devices:
  - { name: a, size: 12X }
  - swap1
  - { name: a, size: 1M, backing: { type: swapfile, allocator: worst } }
`);
    expect(lines.map((line) => /^c.yaml:(\d+):\d+: (?:the key )?(\S+)/.exec(line).slice(1).join(' '))).toEqual([
      '1 statedir',
      '3 pool',
      '3 pool.driver',
      '3 pool.dedup',
      '3 pool.maxSize',
      '5 nbd.listen[0]',
      '6 nbd.maxConnections',
      '8 cgroups[0]',
      '9 cgroups[1].zswapMax',
      '10 cgroups[2].path',
      '12 devices[0].size',
      '13 devices[1]',
      '14 devices[2].name',
      '14 devices[2].backing.allocator',
    ]);
  });

  it('names a file that is not there', async () => {
    await expect(loadConfig({ config: join(folder.path, 'none') }, {})).rejects.toThrow(/Cannot read the config file/);
  });
});

describe('flags and variables', () => {
  it('takes a flag over a variable over the file', async () => {
    const file = 'pool: { driver: kvec, compressor: deflate, maxSize: 1M }\ndevices: { name: a, size: 1M }';
    const environment = { ZSWAPD_DRIVER: 'tlsf', ZSWAPD_POOL_SIZE: '2M', ZSWAPD_COMPRESSOR: '' };
    expect(await folder.load(file, { driver: 'fixed', size: '8M', 'state-dir': 'here' }, environment)).toMatchObject({
      stateDir: resolve('here'),
      pool: { driver: 'fixed', maxSize: 2 ** 21, compressor: 'deflate' },
      devices: [{ name: 'a', size: 2 ** 23 }],
    });
  });

  it('names the one that is wrong', async () => {
    expect(await folder.mistakes('', { nbd: 'nowhere:' }, { ZSWAPD_POOL_SIZE: 'G' })).toEqual([
      expect.stringMatching(/^--nbd: nbd.listen\[0\].address must be HOST:PORT/),
      expect.stringMatching(/^ZSWAPD_POOL_SIZE: pool.maxSize must be/),
    ]);
  });
});

describe('limits', () => {
  const many = (count, line) => Array.from({ length: count }, (_, index) => line(index)).join('\n');

  it.each([
    ['size', `#${'x'.repeat(2 ** 20)}`, /at most 1 MiB/],
    ['brackets', '['.repeat(500_000), /nested more than 16 deep/],
    ['dashes', `${'- '.repeat(500_000)}a`, /nested more than 16 deep/],
    ['indents', many(1000, (depth) => `${' '.repeat(depth)}a:`), /nested more than 16 deep/],
    ['an alias of itself', 'pool: &a { driverOptions: *a }', /nested more than 16 deep/],
    ['aliases', `a0: &a0 [x, x]\n${many(30, (n) => `a${n + 1}: &a${n + 1} [*a${n}, *a${n}]`)}`, /alias count/],
    ['keys', many(20_000, (index) => `k${index}:`), /more than 256 keys/],
    ['devices', `devices:\n${many(1025, (index) => `- {name: d${index}, size: 1M}`)}`, /at most 1024 items/],
    ['cgroups', `cgroups:\n${many(300, (index) => `- path: /${index}${'/a'.repeat(15)}`)}`, /at most 4096/],
    ['cgroup depth', `cgroups: { path: ${'/a'.repeat(17)} }`, /at most 16 deep/],
  ])('refuses too much of %s', async (_, contents, line) => {
    expect(await folder.mistakes(contents)).toEqual([expect.stringMatching(line)]);
  });

  it('cuts a flood of mistakes short', async () => {
    const lines = await folder.mistakes(`devices:\n${many(500, () => '- 5')}`);
    expect(lines.slice(99)).toEqual([expect.stringContaining('devices[99]'), 'And 400 more mistakes']);
  });
});

it('answers any damaged file with a config or with placed mistakes, one a line', async () => {
  const random = new SeededRandom(7);
  const sample = readFileSync('test/fixtures/config.yaml', 'utf8')
    .replace(/ +#.*|plugins.*/g, '')
    .split(/(?=[ \n,])/);
  const scraps = [
    ...'[]{}:,-&*!|>"\'#?%\t\n\0',
    ' null',
    ' []',
    ' {}',
    ' [[]]',
    ' 1e99',
    ' -1',
    ' *a',
    ' &a',
    ' <<:',
    ' !!set',
  ];
  const outcomes = { good: 0, bad: 0 };
  for (let round = 0; round < 1000; round++) {
    const parts = [...sample];
    for (let edits = random.between(1, 3); edits > 0; edits--) {
      parts.splice(random.below(parts.length), random.below(2), random.pick(random.chance(0.5) ? scraps : sample));
    }
    const lines = await folder.mistakes(parts.join(''));
    const odd = lines.find((line) => !/^c\.yaml:\P{Cc}+$/u.test(line) || /undefined|\[object/.test(line));
    if (odd) throw new Error(`${odd}\nfor\n${parts.join('')}`);
    outcomes[lines.length > 0 ? 'bad' : 'good']++;
  }
  expect(Math.min(outcomes.good, outcomes.bad)).toBeGreaterThan(10);
});

describe("a device's sockets", () => {
  const withSockets = (...paths) =>
    JSON.stringify({
      stateDir: '.',
      devices: paths.map((vhostUser, index) => ({
        name: `vm${index}`,
        size: '1M',
        sockets: { vhostUser, mode: '0660' },
      })),
    });

  it('start at the config file', async () => {
    const [{ sockets }] = (await folder.load(withSockets('run/vm.vhost'))).devices;
    expect(sockets).toEqual({ vhostUser: join(folder.path, 'run/vm.vhost'), mode: '660' });
  });

  it("must have paths that fit, and that are nobody else's", async () => {
    expect(await folder.mistakes(withSockets('a', './a', 'nbd.sock', 'x'.repeat(108)))).toEqual([
      expect.stringContaining('devices[1].sockets.vhostUser is a, as in devices[0].sockets.vhostUser'),
      expect.stringContaining('devices[2].sockets.vhostUser is nbd.sock, as in nbd.listen[0]'),
      expect.stringContaining('devices[3].sockets.vhostUser is too long for a socket'),
    ]);
  });
});
