import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { connect, listExports } from './testing/client.js';
import { MIB, noise, Rig, settled, until } from './testing/rig.js';
import { COMMAND, requestFrame } from './testing/wire.js';

function unixRig() {
  const rig = new Rig();
  const listen = (path: string, socketMode?: number) =>
    rig.server.listen({ address: { path }, catalog: rig.catalog, socketMode });
  return { rig, listen, path: join(rig.folder, 'a.sock') };
}

describe('listening', () => {
  it('serves a catalog per address, and refuses a port in use', async () => {
    const rig = await Rig.start();
    const catalog = { ...rig.catalog, list: () => ['other'] };
    const address = await rig.server.listen({ address: { host: '127.0.0.1', port: 0 }, catalog });
    expect([await listExports(rig.address), await listExports(address)]).toEqual([['disk', 'tiny'], ['other']]);
    await expect(rig.server.listen({ address, catalog })).rejects.toThrow('EADDRINUSE');
  });

  it.each([
    [undefined, 0o600],
    [0o660, 0o660],
  ])('gives a socket its mode (%s), and removes it at the end', async (socketMode, expected) => {
    const { rig, listen, path } = unixRig();
    const mask = process.umask();
    await listen(path, socketMode);
    expect([statSync(path).mode & 0o777, process.umask()]).toEqual([expected, mask]);
    await rig.server.close();
    expect(existsSync(path)).toBe(false);
  });

  it('replaces the socket of a server that was killed', async () => {
    const { listen, path } = unixRig();
    const script = `net.createServer().listen(process.argv[1], () => process.kill(process.pid, 'SIGKILL'))`;
    spawnSync(process.execPath, ['-e', script, path], { timeout: 20_000 });
    expect(statSync(path).isSocket()).toBe(true);
    await (await connect(await listen(path))).flush();
  });

  it('leaves a live socket and an ordinary file alone', async () => {
    const { listen, path } = unixRig();
    await unixRig().listen(path);
    await expect(listen(path)).rejects.toThrow('another server is listening');
    await (await connect({ path })).flush();
    writeFileSync(`${path}.txt`, 'precious');
    await expect(listen(`${path}.txt`)).rejects.toThrow('is not a socket');
    expect(readFileSync(`${path}.txt`, 'utf8')).toBe('precious');
  });

  it('names what is wrong with a path or a certificate', async () => {
    const { rig, listen, path } = unixRig();
    await expect(listen(path + 'é'.repeat(50))).rejects.toThrow('too long');
    await expect(listen(join(path, 'b.sock'))).rejects.toThrow('folder does not exist');
    const tls = { cert: '', key: '' };
    await expect(rig.server.listen({ address: { path }, catalog: rig.catalog, tls })).rejects.toThrow(
      'cert is not in PEM',
    );
  });
});

describe('closing', () => {
  it('answers what is in flight and refuses what is new', async () => {
    const rig = await Rig.start();
    const [client, idle, negotiating] = [await rig.client(), await rig.client(), await rig.greeted()];
    const release = rig.device.hold();
    const read = client.read(0, 3 * MIB);
    await until(() => rig.device.calls.length === 1);

    const closing = rig.server.close();
    await Promise.all([idle.closed, negotiating.rest()]);
    await expect(client.write(0, noise(MIB))).rejects.toMatchObject({ code: 'ESHUTDOWN' });
    await expect(rig.client()).rejects.toThrow('ENOENT');
    release();
    expect(await read).toHaveLength(3 * MIB);
    await closing;
    expect(rig.logged('Dropped an NBD client')).toEqual([]);
    await expect(rig.server.listen({ address: rig.address, catalog: rig.catalog })).rejects.toThrow('has been closed');
  });

  it('lets a write whose payload has begun finish', async () => {
    const rig = await Rig.start();
    const wire = await rig.transmitting();
    wire.send(requestFrame({ command: COMMAND.write, length: 10 }), noise(5));
    await until(() => rig.server.stats.requests.write === 1);
    const closing = rig.server.close();
    await settled(() => rig.server.stats.connectionsOpen);
    wire.send(noise(5));
    expect((await wire.rest()).readUInt32BE(4)).toBe(0);
    await closing;
    expect(rig.device.calls).toEqual([{ kind: 'write', offset: 0, length: 10 }]);
  });

  it.each([COMMAND.read, COMMAND.write])('gives up on a client that stalls in command %d', async (command) => {
    const rig = await Rig.start({ limits: { shutdownTimeoutMs: 50 } });
    (await rig.transmitting()).send(requestFrame({ command, length: 16 * MIB }));
    await until(() => rig.server.stats.bytesInFlight > 0);
    await rig.server.close();
    expect(rig.logged('Dropped an NBD client')).toHaveLength(1);
  });

  it('outwaits a slow device, and makes no further call to it', async () => {
    const rig = await Rig.start({ limits: { shutdownTimeoutMs: 1 } });
    const release = rig.device.hold();
    const write = (await rig.client()).write(0, noise(4 * MIB), { fua: true });
    await until(() => rig.device.calls.length === 1);
    let closed = 0;
    const closing = rig.server.close().then(() => closed++);
    await expect(write).rejects.toThrow('closed');
    expect(await settled(() => closed)).toBe(0);
    release();
    await closing;
    expect(await settled(() => rig.device.calls.length)).toBe(1);
  });

  it('leaves nothing running while idle', async () => {
    const rig = await Rig.start();
    await (await rig.client()).flush();
    await until(() => !process.getActiveResourcesInfo().includes('Immediate'));
    expect(rig.server.stats).toMatchObject({ connectionsOpen: 1, bytesInFlight: 0 });
  });
});
