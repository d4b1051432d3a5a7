// The commands that need no daemon.
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it, jest } from '@jest/globals';
import { cliWith, failure, launch } from '../support/cli.js';
import { cleanUp, ROOT, scratchFolder, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(180_000);
afterAll(cleanUp);

const MIB = 2 ** 20;
const folder = scratchFolder();
const cli = cliWith({ ZSWAPD_STATE_DIR: join(folder, 'state') });

function file(name, contents) {
  writeFileSync(join(folder, name), contents);
  return join(folder, name);
}

it('runs from dist/apps/daemon/src/main.js too, where version 0.1 had its bin', async () => {
  const oldBin = (...args) => launch(join(ROOT, 'dist/apps/daemon/src/main.js'), args).ended;
  expect(await oldBin('--version')).toMatchObject({ code: 0, stdout: await cli.text('--version') });
  expect(await oldBin('pool', 'set')).toMatchObject(failure(2, /Say what to change/));
});

describe('check-config', () => {
  it('lists every mistake with its place, as serve does', async () => {
    const path = file('bad.yaml', 'pool:\n  maxSize: 12X\n  compresor: lz4\n');
    const { code, stdout, stderr } = await cli.run('check-config', path);
    expect({ code, stdout }).toEqual({ code: 2, stdout: '' });
    expect(stderr).toMatch(/bad\.yaml:2:3: pool\.maxSize/);
    expect(stderr).toMatch(/bad\.yaml:3:3: pool\.compresor/);
    expect(await cli.run('--config', path, 'serve')).toMatchObject({ code: 2, stderr });
  });

  it('prints the resolved config without passwords', async () => {
    const backing = '{ type: redis, nodes: ["127.0.0.1:1"], password: hunter2 }';
    const path = file('redis.yaml', `devices: [{ name: a, size: 1M, backing: ${backing} }]`);
    expect(await cli.json('check-config', '--config', path, '--pool-size', '1G')).toMatchObject({
      stateDir: join(folder, 'state'),
      pool: { maxSize: 2 ** 30 },
      devices: [{ size: MIB, backing: { password: '(hidden)' } }],
    });
  });

  it('warns of what is allowed but unwise, and ends despite a plugin with a timer', async () => {
    const example = new URL('../../examples/driver-plugin.mjs', import.meta.url);
    file('ticking.mjs', `setInterval(() => {}, 1000); export { default } from '${example}';`);
    const config = {
      plugins: ['./ticking.mjs'],
      pool: { compressor: 'deflate', recompression: { codecs: ['lz4'] } },
      devices: [{ name: 'a', size: '1M', cgroup: '/typo' }],
      http: { tls: { certFile: 'none.pem', keyFile: 'ticking.mjs' } },
    };
    const { code, stdout, stderr } = await cli.run('check-config', file('unwise.json', JSON.stringify(config)));
    expect({ code, stdout }).toEqual({ code: 0, stdout: expect.stringContaining('is valid: 1 device') });
    expect(stderr).toMatch(/^warning: .*next to nothing.*\nwarning: .*\/typo.*\nwarning: http\.tls\.certFile.*\n$/);
  });
});

describe('analyze', () => {
  it('predicts what a daemon then takes, and what dedup would save', async () => {
    const pages = makePages(1, 384);
    const path = file('twice.raw', Buffer.concat([pages, pages, Buffer.alloc(MIB), Buffer.from('ragged')]));
    const { results, ...sizes } = await cli.json('analyze', path, '--compressor', 'lz4');
    expect(sizes).toMatchObject({ fileBytes: 4 * MIB + 6, sampledBytes: 4 * MIB + 6, dataBytes: 769 * 4096 });
    const [plain, deduplicated] = results;
    expect(plain.recompressedBytes).toBeLessThan(plain.writtenBytes);
    expect(deduplicated.writtenBytes).toBeLessThan(plain.writtenBytes);

    const daemon = await startDaemon({ devices: [{ name: 'd', size: '5M' }] });
    await cli.text('import', 'd', path, '--state-dir', daemon.stateDir);
    const { poolBytes, metadataBytes } = await daemon.stats();
    expect((poolBytes + metadataBytes) / plain.writtenBytes).toBeCloseTo(1, 1);
  });

  it('estimates from all over a large file, and says so', async () => {
    const path = file('halves.raw', Buffer.concat([makePages(2, 3072, 'noise'), makePages(3, 3072, 'same-filled')]));
    truncateSync(path, 48 * MIB);
    const { sampledBytes, dataBytes, results } = await cli.json(
      'analyze',
      path,
      '--sample',
      '6M',
      '--compressor',
      'lz4',
    );
    expect({ sampledBytes, dataBytes }).toEqual({ sampledBytes: 6 * MIB, dataBytes: 24 * MIB });
    expect(results[0].writtenBytes / (12 * MIB)).toBeGreaterThan(1);
    expect(results[0].writtenBytes / (12 * MIB)).toBeLessThan(1.15);

    truncateSync(path, 2 ** 36);
    const text = await cli.text('analyze', path, '--sample', '1M');
    expect(text).toMatch(/: 64G, of which[^]*\nlz4 +off[^]*\ndeflate +on[^]*estimates from 768K/);
  });

  it('refuses what it cannot measure', async () => {
    expect(await cli.run('analyze', file('empty', ''))).toMatchObject(failure(2, /is empty/));
    expect(await cli.run('analyze', folder)).toMatchObject(failure(2, /a file or a disk/));
    expect(await cli.run('analyze', folder, '--sample', '1K')).toMatchObject(failure(2, /at least 1M/));
  });
});
