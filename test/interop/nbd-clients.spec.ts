import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { Authority } from '../support/certificates.js';
import { cleanUp, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';

const MIB = 2 ** 20;
const DEVICE_BYTES = 32 * MIB;

const folder = scratchFolder();
const source = join(folder, 'source.raw');
const contents = Buffer.concat([makePages(1, 3072), Buffer.alloc(12 * MIB), makePages(2, 2048)]);
writeFileSync(source, contents);

afterAll(cleanUp);

const scriptOf = (commands) => commands.flatMap((command) => ['-c', command]);
const exportsIn = (listing) => JSON.parse(listing).exports.map((entry) => entry['export-name']);

describe.each(['a Unix socket', 'TCP'])('over %s, with a small pool in front of a swap file', (transport) => {
  const names = ['convert', 'edit', 'map', 'copy', 'fio'];
  let daemon;
  const uriOf = (name) => (transport === 'TCP' ? `nbd://${daemon.nbdAddresses[0]}/${name}` : daemon.nbdUri(name));
  const deviceOf = (name) => daemon.call('GET', `/v1/devices/${name}`);
  const qemuIo = (name, ...commands) =>
    run('qemu-io', ['-f', 'raw', '-d', 'unmap', ...scriptOf(commands), uriOf(name)]);

  beforeAll(async () => {
    daemon = await startDaemon({
      nbd: transport === 'TCP' ? { listen: ['127.0.0.1:0'] } : undefined,
      pool: { maxSize: '4M' },
      devices: names.map((name) => ({ name, size: DEVICE_BYTES, backing: { type: 'swapfile' } })),
    });
  });
  afterAll(() => daemon.stop());

  it('qemu-img converts an image, finds it equal, and notices one changed byte', async () => {
    await run('qemu-img', ['convert', '-n', '-f', 'raw', '-O', 'raw', source, uriOf('convert')]);
    const compare = () => run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', source, uriOf('convert')]);
    expect(await compare()).toContain('Images are identical');
    expect((await deviceOf('convert')).backingPages).toBeGreaterThan(0);

    await qemuIo('convert', `write -P ${contents[5000] ^ 1} 5000 1`);
    await expect(compare()).rejects.toMatchObject({ code: 1, stdout: expect.stringContaining('mismatch') });
  });

  it('qemu-io writes, discards and zeroes at any alignment, and touches nothing else', async () => {
    await qemuIo(
      'edit',
      `write -s ${source} 0 12M`,
      'write -P 0xa5 4093 8199',
      'write -f -P 0x5a 3000001 1',
      'write -z 70001 300000',
      'write -z -u 5M 1M',
      'discard 8M 2M',
      'flush',
    );
    const expected = Buffer.from(contents.subarray(0, 12 * MIB))
      .fill(0xa5, 4093, 4093 + 8199)
      .fill(0x5a, 3_000_001, 3_000_002)
      .fill(0, 70_001, 370_001)
      .fill(0, 5 * MIB, 6 * MIB)
      .fill(0, 8 * MIB, 10 * MIB);
    for (let offset = 0; offset < expected.length; offset += 2 * MIB) {
      const stored = await daemon.call('GET', `/v1/devices/edit/pages/${offset / 4096}?count=512`);
      expect([offset, stored.equals(expected.subarray(offset, offset + 2 * MIB))]).toEqual([offset, true]);
    }
    await qemuIo('edit', 'read -P 0xa5 4093 8199', 'read -P 0 70001 300000', 'discard 0 32M');
    expect(await deviceOf('edit')).toMatchObject({ storedPages: 0, backingPages: 0 });
  });

  it('nbdinfo lists the exports and maps their holes', async () => {
    expect(exportsIn(await run('nbdinfo', ['--list', '--json', uriOf('')])).sort()).toEqual(names.toSorted());
    await qemuIo('map', `write -s ${source} 1M 8M`, 'discard 2M 1M');
    const extents = JSON.parse(await run('nbdinfo', ['--map', '--json', uriOf('map')]));
    expect(extents.map(({ offset, length, description }) => [offset / MIB, length / MIB, description])).toEqual([
      [0, 1, 'hole,zero'],
      [1, 1, 'data'],
      [2, 1, 'hole,zero'],
      [3, 6, 'data'],
      [9, 23, 'hole,zero'],
    ]);
  });

  it('nbdcopy copies in and out', async () => {
    const target = join(daemon.folder, 'copy.raw');
    await run('nbdcopy', ['--flush', source, uriOf('copy')]);
    await run('nbdcopy', [uriOf('copy'), target]);
    expect(readFileSync(target).equals(contents)).toBe(true);
  });

  it('fio verifies random writes from two connections', async () => {
    const job = [
      ...['--name=verify', '--ioengine=nbd', `--uri=${uriOf('fio')}`, '--numjobs=2', '--group_reporting'],
      ...['--size=16M', '--offset_increment=16M', '--rw=randwrite', '--bsrange=512-64k', '--iodepth=16', '--loops=2'],
      ...['--buffer_compress_percentage=50', '--verify=crc32c', '--verify_fatal=1'],
      ...['--output-format=json', '--output=fio.json'],
    ];
    await run('fio', job, { cwd: daemon.folder });
    const [{ error, read, write }] = JSON.parse(readFileSync(join(daemon.folder, 'fio.json'), 'utf8')).jobs;
    expect(error).toBe(0);
    expect(Math.min(read.io_bytes, write.io_bytes)).toBeGreaterThanOrEqual(DEVICE_BYTES);
    expect((await deviceOf('fio')).bd_stat.bd_reads).toBeGreaterThan(0);
  });
});

it('QEMU with reconnect-delay waits out a restart, and gets errors, not zeros, after a crash', async () => {
  let daemon = await startDaemon({ sharedMemory: 'off' });
  const image = (delaySeconds) =>
    `driver=nbd,server.type=unix,server.path=${daemon.nbd.path},export=swap0,reconnect-delay=${delaySeconds}`;
  function connect(delaySeconds) {
    const client = spawn('qemu-io', ['--image-opts', image(delaySeconds)], { timeout: 180_000 });
    let output = '';
    client.stdout.on('data', (text) => (output += text));
    const ask = (command) => {
      output = '';
      client.stdin.write(`${command}\n`);
      return until(() => /ops|failed/.test(output) && output, 120_000);
    };
    return { ask, leave: () => client.stdin.end() };
  }

  const patient = connect(120);
  await patient.ask('write -P 0x42 0 1M');
  await daemon.stop();
  const pending = patient.ask('read -P 0x42 0 1M');
  daemon = await daemon.restart();
  expect(await pending).toMatch(/^(qemu-io> )?read 1048576\/1048576/);
  patient.leave();

  const hasty = connect(3);
  await hasty.ask('write -P 0x43 0 1M');
  daemon = await daemon.restart({ signal: 'SIGKILL' });
  expect(await hasty.ask('read 0 1M')).toContain('read failed: Input/output error');
  hasty.leave();
}, 180_000);

describe('tenants with client certificates', () => {
  const authority = new Authority(join(folder, 'authority'));
  const [alpha, beta, unlisted] = ['alpha', 'beta', 'unlisted'].map((name) => authority.client(name));
  const forged = new Authority(join(folder, 'forger'), 'Another authority').client('alpha', authority);
  let daemon, port;

  const uriOf = (client, name) => `nbds://localhost:${port}/${name}?tls-certificates=${client.folder}`;
  const qemuIo = (client, name, ...commands) =>
    run('qemu-io', [
      ...['--object', `tls-creds-x509,id=tls,endpoint=client,dir=${client.folder}`, ...scriptOf(commands)],
      ...['--image-opts', `driver=nbd,host=127.0.0.1,port=${port},export=${name},tls-creds=tls`],
    ]);

  beforeAll(async () => {
    const server = authority.server();
    daemon = await startDaemon({
      nbd: {
        listen: ['127.0.0.1:0'],
        tls: { certFile: server.certPath, keyFile: server.keyPath, caFile: authority.root.certPath },
        clients: [
          { commonName: 'alpha', exports: ['a1', 'a2'] },
          { commonName: 'beta', exports: ['b'] },
        ],
      },
      devices: ['a1', 'a2', 'b'].map((name) => ({ name, size: DEVICE_BYTES })),
    });
    port = daemon.nbdAddresses[0].split(':')[1];
  });

  it('see only their own exports', async () => {
    const list = async (client) => exportsIn(await run('nbdinfo', ['--list', '--json', uriOf(client, '')]));
    expect([await list(alpha), await list(beta), await list(unlisted)]).toEqual([['a1', 'a2'], ['b'], []]);
  });

  it('read and write their own, which is also what the empty name opens', async () => {
    const target = join(daemon.folder, 'copy.raw');
    await run('nbdcopy', [source, uriOf(alpha, 'a1')]);
    await qemuIo(beta, 'b', 'write -P 0xb7 0 1M');
    await run('nbdcopy', [uriOf(alpha, ''), target]);
    expect(readFileSync(target).equals(contents)).toBe(true);
    expect(await qemuIo(beta, '', 'read -P 0xb7 0 1M')).toContain('read 1048576/1048576');
  });

  it.each([
    ["another tenant's certificate", beta],
    ['a certificate that the config does not list', unlisted],
    ['the right name from another authority', forged],
    ['no certificate', authority.root],
  ])('cannot open an export with %s', async (_, client) => {
    await expect(run('nbdinfo', ['--size', uriOf(client, 'a2')])).rejects.toMatchObject({ code: 1 });
    await expect(qemuIo(client, 'a2', 'write -P 1 0 4k')).rejects.toMatchObject({ code: 1 });
    expect(await qemuIo(alpha, 'a2', 'read -P 0 0 4k')).toContain('read 4096/4096');
  });

  it('cannot do without TLS', async () => {
    const uri = `nbd://127.0.0.1:${port}/a1`;
    await expect(run('nbdinfo', [uri])).rejects.toMatchObject({ code: 1 });
    await expect(run('qemu-img', ['info', uri])).rejects.toThrow('TLS');
  });
});
