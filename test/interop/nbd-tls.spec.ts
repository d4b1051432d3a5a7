import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, describe, expect, it } from '@jest/globals';
import { MIB, noise, Rig, settled, until } from '../../libs/nbd/src/testing/rig.js';
import { COMMAND, OPTION, optionFrame, REPLY, requestFrame, sized, u16, u32 } from '../../libs/nbd/src/testing/wire.js';
import { Authority } from '../support/certificates.js';

const folder = mkdtempSync(join(tmpdir(), 'nbd-tls-'));
afterAll(() => rmSync(folder, { recursive: true }));

const authority = new Authority(join(folder, 'ours'));
const { cert, key } = authority.server();
const ca = authority.root.cert;
const tenant = authority.client('tenant-a');
const stranger = new Authority(join(folder, 'theirs'), 'Another authority').client('tenant-a', authority);

const run = (program: string, ...args: string[]) => promisify(execFile)(program, args, { timeout: 30_000 });
const startMutual = () => Rig.start({ tcp: true, tls: { cert, key, ca } });
const portOf = (rig: Rig) => (rig.address as { port: number }).port;

function nbdinfo(rig: Rig, credentials: string) {
  return run('nbdinfo', '--json', `nbds://localhost:${portOf(rig)}/disk?tls-certificates=${credentials}`);
}

function qemuImg(rig: Rig, credentials: string, command: string, ...args: string[]) {
  const image = `driver=nbd,host=127.0.0.1,port=${portOf(rig)},export=disk,tls-creds=tls`;
  return run(
    'qemu-img',
    command,
    '--object',
    `tls-creds-x509,id=tls,endpoint=client,dir=${credentials}`,
    ...args,
    image,
  );
}

it('a write that waits on a TLS connection spares a newer one', async () => {
  const rig = await Rig.start({ tcp: true, tls: { cert, key }, limits: { requestsInFlight: 1 } });
  const [old, fresh] = [await rig.client({ tls: { ca } }), await rig.client({ tls: { ca } })];
  const release = rig.device.hold(({ kind }) => kind === 'flush');
  const waiting = [old.flush(), old.write(MIB, noise(MIB)), old.write(0, noise(20, 1))];
  await until(() => rig.server.stats.bytesReadAhead > MIB);
  await settled(() => rig.server.stats.bytesReadAhead);
  await fresh.write(0, noise(10, 2));
  release();
  await Promise.all(waiting);
  expect(await fresh.read(0, 20)).toEqual(Buffer.concat([noise(10, 2), noise(20, 1).subarray(10)]));
});

describe('outside clients', () => {
  it('nbdinfo gets in with a valid certificate', async () => {
    const { stdout } = await nbdinfo(await startMutual(), tenant.folder);
    expect(JSON.parse(stdout)).toMatchObject({
      TLS: true,
      exports: [{ 'export-size': 2 ** 34, can_multi_conn: true }],
    });
  });

  it('qemu-img writes an image with a valid certificate', async () => {
    const rig = await startMutual();
    const [source, data] = [join(rig.folder, 'source.raw'), noise(9 * MIB)];
    writeFileSync(source, data);
    await qemuImg(rig, tenant.folder, 'convert', '-n', '-f', 'raw', '--target-image-opts', source);
    const client = await rig.client({ tls: { ca, cert: tenant.cert, key: tenant.key } });
    expect(data.equals(await client.read(0, data.length))).toBe(true);
  });

  it.each([
    ['no certificate', authority.root.folder],
    ['a certificate from another authority', stranger.folder],
  ])('are refused with %s', async (_, credentials) => {
    const rig = await startMutual();
    await expect(nbdinfo(rig, credentials)).rejects.toMatchObject({ code: 1 });
    await expect(qemuImg(rig, credentials, 'info', '--image-opts')).rejects.toMatchObject({ code: 1 });
    expect(rig.server.stats.connectionsAccepted).toBeGreaterThan(0);
    expect(rig.logged('An NBD client opened an export')).toEqual([]);
  });

  it('need no certificate when the server names no authority', async () => {
    const rig = await Rig.start({ tcp: true, tls: { cert, key } });
    expect((await nbdinfo(rig, authority.root.folder)).stdout).toContain('"TLS": true');
    expect((await qemuImg(rig, authority.root.folder, 'info', '--image-opts')).stdout).toContain('16 GiB');
  });

  it('are told that TLS is required', async () => {
    const rig = await startMutual();
    await expect(run('qemu-img', 'info', `nbd://127.0.0.1:${portOf(rig)}/disk`)).rejects.toThrow('TLS');
  });
});

describe('STARTTLS', () => {
  it.each(['TLSv1.2', 'TLSv1.3'] as const)('tells the catalog who has come, over %s', async (maxVersion) => {
    const rig = await startMutual();
    await rig.client({ tls: { ca, cert: tenant.cert, key: tenant.key, maxVersion } });
    expect([...rig.opened].map(({ peer }) => peer)).toEqual([{ commonName: 'tenant-a' }]);
  });

  it('never believes a name that it has not verified', async () => {
    const tls = { ca, cert: stranger.cert, key: stranger.key };
    const mutual = await startMutual();
    await expect(mutual.client({ tls })).rejects.toThrow();
    expect(mutual.logged('Dropped an NBD client')).toMatchObject([
      { reason: expect.stringContaining('no valid certificate') },
    ]);
    const open = await Rig.start({ tls: { cert, key } });
    await open.client({ tls });
    expect([...open.opened].map(({ peer }) => peer)).toEqual([{}]);
  });

  it('comes first, comes once, and carries nothing over', async () => {
    const wire = await (await Rig.start({ tls: { cert, key } })).greeted();
    for (const option of [
      OPTION.list,
      OPTION.info,
      OPTION.go,
      OPTION.structured,
      OPTION.listMeta,
      OPTION.setMeta,
      99,
    ]) {
      expect(await wire.option(option)).toMatchObject([{ type: REPLY.tlsRequired }]);
    }
    expect(await wire.option(OPTION.startTls, u16(0))).toMatchObject([{ type: REPLY.invalid }]);
    expect(await wire.option(OPTION.startTls)).toMatchObject([{ type: REPLY.ack }]);
    await wire.secure({ ca });
    expect(await wire.option(OPTION.startTls)).toMatchObject([{ type: REPLY.invalid }]);
    expect(await wire.option(OPTION.setMeta, sized('disk'), u32(0))).toMatchObject([{ type: REPLY.invalid }]);
  });

  it.each([
    ['EXPORT_NAME before it', [optionFrame(OPTION.exportName)]],
    ['an option smuggled in behind it', [optionFrame(OPTION.startTls), optionFrame(OPTION.go, sized('disk'), u16(0))]],
  ])('closes on %s', async (_, frames) => {
    const rig = await Rig.start({ tls: { cert, key } });
    const wire = await rig.greeted();
    wire.send(...frames);
    await wire.rest();
    expect(rig.logged('An NBD client opened an export')).toEqual([]);
  });

  it.each([
    ['rubbish', noise(100), 'TLS failed'],
    ['silence', Buffer.alloc(0), 'took too long'],
  ])('closes when it is followed by %s', async (_, bytes, reason) => {
    const rig = await Rig.start({ tls: { cert, key }, limits: { handshakeTimeoutMs: 1000 } });
    const wire = await rig.greeted();
    await wire.option(OPTION.startTls);
    wire.send(bytes);
    await wire.rest();
    await until(() => rig.server.stats.connectionsOpen === 0);
    expect(rig.logged('Dropped an NBD client')).toMatchObject([{ reason: expect.stringContaining(reason) }]);
  });

  it('carries a deep queue, and answers all of it before closing', async () => {
    const client = await (await Rig.start({ tls: { cert, key } })).client({ tls: { ca } });
    const pieces = Array.from({ length: 200 }, (_, index) => noise(index % 50 ? 4096 : 3 * MIB, index));
    await Promise.all(pieces.map((piece, index) => client.write(index * 3 * MIB, piece)));
    const reads = pieces.map(async (piece, index) => piece.equals(await client.read(index * 3 * MIB, piece.length)));
    await client.close();
    expect(await Promise.all(reads)).not.toContain(false);
  });

  it('shuts down past a client that never reads', async () => {
    const rig = await Rig.start({ tls: { cert, key }, limits: { shutdownTimeoutMs: 100 } });
    const wire = await rig.greeted();
    await wire.option(OPTION.startTls);
    await wire.secure({ ca });
    await wire.option(OPTION.go, sized('disk'), u16(0));
    wire.send(...Array(100).fill(requestFrame({ command: COMMAND.read, length: 256 * 1024 })));
    await until(() => rig.server.stats.bytesInFlight > 0);
    await rig.server.close();
    expect(rig.logged('Dropped an NBD client')).toHaveLength(1);
  });
});
