// Devices and their sockets come, grow and go on one daemon, beside a tenant that must notice nothing.
import { existsSync, mkdirSync, readdirSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, it } from '@jest/globals';
import { connect, listExports } from '../../libs/nbd/src/testing/client.js';
import { cleanUp as closeGuests, frontEnd } from '../../libs/vhost-user/src/testing/rig.js';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { busyTenant } from '../support/tenants.js';

const MIB = 2 ** 20;
const pages = makePages(1, 16);
const fixed = { name: 'fixed', size: '1M', sockets: { nbd: 'fixed.nbd' } };
const config = (...devices) => ({ sharedMemory: '/dev/shm', devices: [{ name: 'busy', size: '4M' }, ...devices] });
let daemon, busy, cli;

const inState = (name) => ({ path: join(daemon.stateDir, name) });
const besideConfig = (name) => ({ path: join(daemon.folder, name) });
const modeOf = ({ path }) => statSync(path).mode & 0o777;
const create = (name, keys = {}) => daemon.call('POST', '/v1/devices', { name, size: '1M', ...keys });
const change = (name, keys) => daemon.request('PATCH', `/v1/devices/${name}`, keys);
const refusal = (cause) => ({ status: 400, body: { detail: expect.stringMatching(cause) } });

async function restart(options) {
  await busy.stop();
  daemon = await daemon.restart(options);
  busy = await busyTenant(daemon);
}

beforeAll(async () => {
  daemon = await startDaemon(config(fixed));
  cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  busy = await busyTenant(daemon);
});
afterEach(() => (closeGuests(), busy.isServed()));
afterAll(cleanUp);

it('gives a new device sockets that open it alone, and removes them with it', async () => {
  const [nbd, vhost] = ['a.nbd', 'a.vhost'].map(inState);
  const { sockets } = await create('a', { sockets: { nbd: 'a.nbd', vhostUser: vhost.path, mode: '0660' } });
  expect(sockets).toEqual({ nbd: nbd.path, vhostUser: vhost.path, mode: '660' });
  expect([nbd, vhost, besideConfig('fixed.nbd')].map(modeOf)).toEqual([0o660, 0o660, 0o600]);
  expect([await listExports(nbd), await listExports(besideConfig('fixed.nbd'))]).toEqual([['a'], ['fixed']]);
  await expect(connect(nbd, 'busy')).rejects.toMatchObject({ code: 'unknown' });
  await (await connect(nbd, '')).write(0, pages);
  expect((await (await frontEnd().connect(vhost.path)).ring.read(0, pages.length)).equals(pages)).toBe(true);

  await daemon.call('DELETE', '/v1/devices/a?force=true');
  expect([nbd.path, vhost.path].filter(existsSync)).toEqual([]);
});

it('changes one socket at a time from the command line, and lets their clients go on', async () => {
  await cli.text('devices', 'create', 'b', '--size', '1M', '--nbd-socket', 'b.nbd');
  const client = await connect(inState('b.nbd'), 'b');
  expect(await cli.text('devices', 'set', 'b', '--vhost-user-socket', 'b.vhost', '--socket-mode', '666')).toContain(
    inState('b.nbd').path,
  );
  expect(modeOf(inState('b.nbd'))).toBe(0o666);
  const front = await frontEnd().connect(inState('b.vhost').path);

  const { sockets } = await cli.json('devices', 'set', 'b', '--no-nbd-socket', '--vhost-user-socket', 'b2.vhost');
  expect(sockets).toEqual({ vhostUser: inState('b2.vhost').path, mode: '666' });
  const second = frontEnd().open(sockets.vhostUser);
  await until(() => daemon.output.includes('A guest still has the device'));
  second.hangUp();
  expect((await change('b', { sockets: null })).body.sockets).toEqual({});
  expect(readdirSync(daemon.stateDir).filter((name) => /^b2?\./.test(name))).toEqual([]);
  await client.write(0, pages);
  expect((await front.ring.read(0, pages.length)).equals(pages)).toBe(true);
  await client.close();
});

it('refuses a socket outside the state folder or in the place of something else, and changes nothing', async () => {
  const outside = scratchFolder();
  symlinkSync(outside, inState('out').path);
  symlinkSync(join(outside, 'missing'), inState('dangling').path);
  writeFileSync(inState('file').path, 'kept');
  await create('owner', { backing: { type: 'swapfile' }, sockets: { nbd: 'owner.nbd' } });
  const before = await create('c', { sockets: { nbd: 'c.nbd' } });
  for (const [nbd, cause] of [
    ['../x', /inside the state folder/],
    [join(outside, 'x'), /inside the state folder/],
    ['out/x', /inside the state folder/],
    ['dangling', /link to nowhere/],
    ['token', /daemon's own files/],
    ['nbd.sock', /daemon's own files/],
    ['owner.nbd', /socket of device owner/],
    ['owner.swap', /backing store of device owner/],
    ['file', /is not a socket/],
    ['missing/x', /folder does not exist/],
    ['x'.repeat(120), /too long/],
  ]) {
    expect(await change('c', { size: '2M', memLimit: '1M', sockets: { nbd } })).toMatchObject(refusal(cause));
    const device = { name: 'never', size: '1M', sockets: { nbd } };
    expect(await daemon.request('POST', '/v1/devices', device)).toMatchObject(refusal(cause));
  }
  expect(await change('c', { sockets: { vhostUser: 'c.nbd' } })).toMatchObject(refusal(/as the NBD socket is/));
  expect(await daemon.device('c')).toEqual(before);
  expect([await listExports(inState('c.nbd')), readdirSync(outside)]).toEqual([['c'], []]);
  expect((await daemon.request('GET', '/v1/devices/never')).status).toBe(404);
});

it('grows a device under its client, and never shrinks one', async () => {
  await create('image', { backing: { type: 'image', path: 'image.raw' } });
  const client = await connect(daemon.nbd, 'image');
  await client.write(0, pages);
  expect(await cli.json('devices', 'set', 'image', '--size', '3M')).toMatchObject({ size: 3 * MIB });
  expect(statSync(inState('image.raw').path).size).toBe(3 * MIB);
  await (await connect(daemon.nbd, 'image')).write(2 * MIB, pages);
  expect((await client.read(0, pages.length)).equals(pages)).toBe(true);
  expect(await cli.run('devices', 'set', 'image', '--size', '2M')).toMatchObject(failure(2, /cannot shrink/));
  expect(await change('image', { size: '3M' })).toMatchObject({ status: 200, body: { size: 3 * MIB } });
});

it('does not grow a device whose new size a restart would forget', async () => {
  const { path: draft } = inState('settings.json.draft');
  mkdirSync(draft);
  expect((await change('fixed', { size: '2M' })).body).toMatchObject({ reason: 'save_failed' });
  rmSync(draft, { recursive: true });
  expect((await daemon.device('fixed')).size).toBe(MIB);
});

it('adds and grows devices on SIGHUP, and moves their sockets', async () => {
  const client = await connect(besideConfig('fixed.nbd'), 'fixed');
  const added = { name: 'added', size: '1M', cgroup: '/new', sockets: { nbd: 'fixed.nbd' } };
  const moved = { ...fixed, size: '2M', sockets: { vhostUser: 'fixed.vhost' } };
  expect(await daemon.reload(config(added, moved))).not.toMatch(/restart|was not|has no/);
  expect(await listExports(besideConfig('fixed.nbd'))).toEqual(['added']);
  expect(await daemon.device('added')).toMatchObject({ state: 'ok', cgroup: '/new' });
  await client.write(0, pages);
  await (await frontEnd().connect(besideConfig('fixed.vhost').path)).ring.write(MIB, pages);
  expect(await daemon.holds('fixed', 256, pages)).toBe(true);

  await daemon.reload(config({ ...added, sockets: undefined }, moved));
  expect(existsSync(besideConfig('fixed.nbd').path)).toBe(false);
});

it('adds a guest whole or not at all, and removes it', async () => {
  const paths = async () => (await daemon.call('GET', '/v1/cgroups')).map(({ path }) => path);
  expect(await cli.run('guest', 'add', 'vm', '--size', '1X')).toMatchObject(failure(2, /size must be/));
  expect(await paths()).not.toContain('/vms/vm');

  const { stdout, stderr } = await cli.run('guest', 'add', 'vm', '--size', '8M', '--zswap-max', '1M');
  expect(stdout).toMatch(/QEMU's arguments:\n-blockdev .*libvirt's domain:.*<disk .*as root:.*swapon --discard/s);
  expect(stderr).toMatch(/Only the daemon's user can enter .* socketDir/);
  expect(await daemon.device('vm')).toMatchObject({ size: 8 * MIB, cgroup: '/vms/vm', backing: { type: 'swapfile' } });
  expect(await listExports(inState('vm.nbd'))).toEqual(['vm']);
  expect(await cli.run('guest', 'add', 'vm', '--size=8M', '--zswap-max=0')).toMatchObject(failure(1, /already/));
  expect((await daemon.cgroup('/vms/vm')).zswapMax).toBe(MIB);
  expect(await cli.text('guest', 'show', 'vm')).toBe(stdout);
  expect(await cli.run('guest', 'show', 'busy')).toMatchObject(failure(1, /needs a socket first/));

  await cli.text('guest', 'remove', 'vm');
  expect(await paths()).not.toContain('/vms/vm');
  expect(existsSync(inState('vm.nbd').path)).toBe(false);
});

it('has the sockets, the sizes and the pages in the new part after a kill, and after a stop', async () => {
  await create('kept', { backing: { type: 'swapfile' }, sockets: { nbd: 'kept.nbd', mode: '660' } });
  await change('kept', { size: '1000%', sockets: { vhostUser: 'kept.vhost' } });
  await change('fixed', { size: '8M', sockets: { nbd: 'second.nbd' } });
  for (const name of ['kept', 'fixed']) await daemon.store(name, 1024, pages);
  const settings = async () =>
    Object.fromEntries(
      (await daemon.call('GET', '/v1/devices')).map(({ name, size, sockets, state }) => [
        name,
        { size, sockets, state },
      ]),
    );
  const before = await settings();
  for (const signal of ['SIGKILL', 'SIGTERM']) {
    await restart({ signal });
    expect(await settings()).toEqual(before);
    for (const socket of ['kept.nbd', 'second.nbd'])
      expect((await (await connect(inState(socket), '')).read(4 * MIB, pages.length)).equals(pages)).toBe(true);
    await frontEnd().connect(inState('kept.vhost').path);
  }
});

it('keeps the sockets from REST in the folder that the config names', async () => {
  await restart({ config: { ...daemon.config, socketDir: 'run' } });
  expect(await listExports(besideConfig('run/kept.nbd'))).toEqual(['kept']);
  expect(await change('kept', { sockets: { nbd: '../state/x' } })).toMatchObject(refusal(/the folder for sockets/));
  expect((await create('d', { sockets: { nbd: 'd.nbd' } })).sockets.nbd).toBe(besideConfig('run/d.nbd').path);
});
