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
  it('answers what is in flight, and neither answers nor runs what is new', async () => {
    const rig = await Rig.start();
    const [client, idle, negotiating] = [await rig.client(), await rig.client(), await rig.greeted()];
    const release = rig.device.hold();
    const read = client.read(0, 3 * MIB);
    await until(() => rig.device.calls.length === 1);

    const closing = rig.server.close();
    await Promise.all([idle.closed, negotiating.rest()]);
    const late = client.write(0, noise(MIB)).catch(({ message }) => message);
    await settled(() => rig.device.calls.length);
    await expect(rig.client()).rejects.toThrow('ENOENT');
    release();
    expect(await read).toHaveLength(3 * MIB);
    await closing;
    expect(await late).toBe('The NBD connection has closed');
    expect(rig.device.calls.filter(({ kind }) => kind === 'write')).toEqual([]);
    expect(rig.logged('Dropped an NBD client')).toEqual([]);
    await expect(rig.server.listen({ address: rig.address, catalog: rig.catalog })).rejects.toThrow('has been closed');
  });

  it('sends no error for a request that fails meanwhile, since the client can repeat it', async () => {
    const rig = await Rig.start();
    let fail;
    rig.device.before = () => new Promise((_, reject) => (fail = reject));
    const read = (await rig.client()).read(0, 1);
    await until(() => fail);
    void rig.server.close();
    fail(new Error('The store has been closed'));
    await expect(read).rejects.toThrow('The NBD connection has closed');
  });

  it('sends no error when a device closes first, but ends the connection', async () => {
    const rig = await Rig.start();
    rig.device.before = () => Promise.reject(Object.assign(new Error('Closed'), { code: 'ESHUTDOWN' }));
    await expect((await rig.client()).write(0, noise(1))).rejects.toThrow('The NBD connection has closed');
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

  it('gives up on a device that hangs, and makes no further call to it', async () => {
    const rig = await Rig.start({ limits: { shutdownTimeoutMs: 1 } });
    const release = rig.device.hold();
    const write = (await rig.client()).write(0, noise(4 * MIB), { fua: true });
    await until(() => rig.device.calls.length === 1);
    let closed = 0;
    void rig.server.close().then(() => closed++);
    await expect(write).rejects.toThrow('closed');
    await until(() => closed === 1).finally(release);
    expect(await settled(() => rig.device.calls.length)).toBe(1);
  });

  it('leaves nothing running while idle', async () => {
    const rig = await Rig.start();
    await (await rig.client()).flush();
    await until(() => !process.getActiveResourcesInfo().includes('Immediate'));
    expect(rig.server.stats).toMatchObject({ connectionsOpen: 1, bytesInFlight: 0 });
  });
});
