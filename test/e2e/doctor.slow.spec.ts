// Each finding is really caused, and then mended as its remedy says. doctor-host.slow.spec.ts has those of the host.
import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { cliWith, failure, launch, outputOf } from '../support/cli.js';
import { cleanUp, MAIN, ROOT, scratchFolder, startDaemon } from '../support/daemon.js';
import { codesOf, finding, findingsOf, follow, gone } from '../support/doctor.js';
import { makePages } from '../support/pages.js';
import { busyTenant } from '../support/tenants.js';

const MIB = 2 ** 20;
const noise = makePages(1, 256, 'noise');

jest.setTimeout(180_000);
afterAll(cleanUp);

describe('a daemon with a busy tenant', () => {
  let daemon, cli, tenant;
  const create = (name, more = {}) => daemon.call('POST', '/v1/devices', { name, size: '8M', ...more });

  beforeAll(async () => {
    daemon = await startDaemon();
    cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
    await create('busy');
    tenant = await busyTenant(daemon);
  });

  afterEach(async () => {
    await tenant.isServed();
    for (const { name } of await daemon.call('GET', '/v1/devices'))
      if (!['busy', 'swap0'].includes(name)) await daemon.call('DELETE', `/v1/devices/${name}?force=true`);
    await daemon.call('PATCH', '/v1/pool', { maxSize: '64M' });
    expect(await findingsOf(daemon)).toEqual([]);
  });

  it('has no finding with the defaults, and tells the read-only token so', async () => {
    const token = readFileSync(join(daemon.stateDir, 'token.readonly'), 'utf8').trim();
    const lines = (await cli.text('doctor', '--token', token)).trimEnd().split('\n');
    const { status, checks } = await daemon.call('GET', '/v1/doctor');
    expect([status, checks.length >= 6]).toEqual(['ok', true]);
    expect(lines).toEqual(checks.map(({ title }) => expect.stringMatching(`^ok +${title} +\\S`)));
  });

  it('prints a pool that does not fit with its remedy, and exits with 6', async () => {
    await daemon.call('PATCH', '/v1/pool', { maxSize: totalmem() });
    const found = await finding(daemon, 'memory_limit');
    const [text, json] = await Promise.all([cli.run('doctor'), cli.run('doctor', '--json')]);
    expect([text.code, json.code, JSON.parse(json.stdout).status]).toEqual([6, 6, 'warning']);
    expect(text.stdout).toMatch(/^WARNING +Memory +A full pool.*\n +remedy .* pool set --max-size \d+M/m);
    await follow(daemon, found);
  });

  it('counts the metadata of devices as if they were full', async () => {
    for (let index = 0; index < 16; index++) await create(`vast${index}`, { size: totalmem() * 8 });
    expect((await finding(daemon, 'memory_limit')).remedy).toContain('smaller devices');
  });

  it('tells of a setting that looks like a slip', async () => {
    await create('slip', { memLimit: totalmem() * 1024 });
    expect((await finding(daemon, 'odd_setting')).problem).toMatch(/memLimit \(slip\)/);
    await daemon.call('PATCH', '/v1/devices/slip', { memLimit: '1M' });
    await gone(daemon, 'odd_setting');
  });

  it('tells of a shortage of memory', async () => {
    await daemon.call('PATCH', '/v1/pool', { keepFree: totalmem() });
    await follow(daemon, await finding(daemon, 'memory_short'), { size: '0' });
  });

  it('names the limit at which stores fail, and lists ten such devices at most', async () => {
    await daemon.call('PUT', '/v1/cgroups/%2Ftight', { zswapMax: '512K' });
    for (let index = 0; index < 12; index++) await create(`d${index}`, { cgroup: '/tight' });
    await daemon.store('d0', 0, noise);
    expect(await codesOf(daemon)).toEqual([]);
    for (let index = 0; index < 12; index++) await daemon.request('PUT', `/v1/devices/d${index}/pages/256`, noise);
    const { checks } = await daemon.call('GET', '/v1/doctor');
    const { findings, omittedFindings } = checks.find(({ name }) => name === 'devices');
    expect([findings.length, omittedFindings, findings[0].device]).toEqual([10, 2, 'd0']);
    expect(findings[0].problem).toContain('the limit of /tight');
    await follow(daemon, findings[0], { size: '8M' });
  });

  it('tells of a budget that is spent, and of a store that is full', async () => {
    await create('small', { backing: { type: 'swapfile', maxSize: '4M' }, writebackBudget: '64K' });
    for (let index = 0; index < 6; index++) await daemon.store('small', index * 256, noise);
    await daemon.call('POST', '/v1/devices/small/writeback');
    await follow(daemon, await finding(daemon, 'budget_spent'), { size: '1G' });
    await daemon.request('POST', '/v1/devices/small/writeback');
    expect(await finding(daemon, 'store_in_trouble')).toMatchObject({
      device: 'small',
      remedy: expect.stringMatching(/^Make room/),
    });
    await daemon.call('DELETE', '/v1/devices/small/pages/0?count=2048');
    await gone(daemon, 'store_in_trouble');
  });

  it('tells a guest that never trims from one that does, a fresh one, and a disk that is not swap', async () => {
    const text = makePages(2, 256, 'text');
    const header = Buffer.alloc(4096);
    header.write('SWAPSPACE2', 4086);
    const churn = async (client, mib) => {
      for (let step = 0; step < mib; step++) await client.write((1 + (step % 7)) * MIB, text);
    };
    // As with a large device, the trim comes in parts.
    const swapon = (client) => Promise.all([client.trim(4096, 4 * MIB - 4096), client.trim(4 * MIB, 4 * MIB)]);
    const clients = {};
    for (const name of ['silent', 'trimming', 'fresh', 'scratch']) {
      await create(name);
      const client = (clients[name] = await connect(daemon.nbd, name));
      await client.write(0, name === 'scratch' ? text : header);
      await churn(client, 1);
      if (name !== 'scratch') await swapon(client);
      await churn(client, 7);
      // A hypervisor turns a page of zeros into such a request.
      await client.zero(2 * MIB, 4096);
      if (name === 'trimming') await client.trim(2 * MIB, 2 * MIB);
      if (name !== 'fresh') await churn(client, 21);
    }
    expect(await findingsOf(daemon)).toMatchObject([{ code: 'never_trims', device: 'silent', severity: 'warning' }]);

    await swapon(clients.silent);
    await churn(clients.silent, 7);
    await clients.silent.trim(2 * MIB, 2 * MIB);
    await churn(clients.silent, 21);
    expect(await codesOf(daemon)).toEqual([]);
    for (const client of Object.values(clients)) await client.close();
  });

  it('gives hints that can be typed, and no folder to those without a token', async () => {
    const [, status] = /^Try:\n +(.*)/m.exec(daemon.output);
    expect(await outputOf(launch('/bin/sh', ['-c', status], { cwd: '/' }))).toContain('swap0');
    expect(await (await fetch(daemon.url)).text()).toContain('<code>dist/zswapd token</code>');
    expect((await (await fetch(`${daemon.url}/v1/doctor`)).json()).detail).toContain('"dist/zswapd token"');
  });
});

it('says what to do without a daemon, and uses the bare name only if the PATH leads to this installation', async () => {
  const folder = scratchFolder();
  const hintWith = (subfolder, target) => {
    mkdirSync(join(folder, subfolder), { recursive: true });
    symlinkSync(target, join(folder, subfolder, 'zswapd'));
    return cliWith({ PATH: join(folder, subfolder), ZSWAPD_STATE_DIR: folder }).run('doctor');
  };
  expect(await hintWith('bin', MAIN)).toMatchObject(failure(3, /"zswapd serve".*"zswapd check-config"/));
  for (const [subfolder, target] of [
    ['node_modules/.bin', MAIN],
    ['other', process.execPath],
  ])
    expect((await hintWith(subfolder, target)).stderr).toContain(`"${ROOT}dist/zswapd serve"`);
});

it('tells of a driver that cannot recover, of deleted files, and of a damaged page', async () => {
  const daemon = await startDaemon({ plugins: [join(ROOT, 'examples/driver-plugin.mjs')] });
  await daemon.store('swap0', 0, noise);
  await daemon.call('POST', '/v1/devices/swap0/writeback');
  const file = join(daemon.stateDir, 'swap0.swap');
  writeFileSync(file, readFileSync(file).fill(1, 4200, 4300), { flag: 'r+' });
  await daemon.request('GET', '/v1/devices/swap0/pages/0');
  await daemon.call('PATCH', '/v1/pool', { driver: 'example' });
  await follow(daemon, await finding(daemon, 'driver_cannot_recover'));

  rmSync(join(daemon.sharedFolder, 'entries'));
  expect(await codesOf(daemon)).toEqual(['shared_memory_deleted', 'damaged_pages']);
  await follow(daemon, await finding(daemon, 'shared_memory_deleted'));
  expect(await codesOf(daemon)).toEqual([]);
});

it('tells that shared memory is off, and of the devices that a crash and a missing file have closed', async () => {
  const devices = ['lost', 'away'].map((name) => ({ name, size: '4M', backing: { type: 'swapfile' } }));
  let daemon = await startDaemon({ sharedMemory: 'off', devices });
  await daemon.store('away', 0, noise);
  await daemon.call('POST', '/v1/devices/away/writeback');
  daemon = await daemon.restart();
  await daemon.store('lost', 0, noise);
  expect(await codesOf(daemon)).toEqual(['shared_memory_off']);
  const file = join(daemon.stateDir, 'away.swap');
  renameSync(file, `${file}.away`);
  daemon = await daemon.restart({ signal: 'SIGKILL', config: { devices } });

  const findings = await findingsOf(daemon);
  expect(findings.map(({ code }) => code)).toEqual(['device_lost', 'device_unavailable']);
  renameSync(`${file}.away`, file);
  for (const each of findings) await follow(daemon, each);

  await daemon.store('lost', 0, noise);
  daemon = await daemon.restart({ signal: 'SIGKILL', config: { devices: devices.slice(1) } });
  const waiting = await finding(daemon, 'pages_wait');
  daemon.writeConfig({ devices });
  await follow(daemon, waiting);
  expect(await daemon.holds('lost', 0, noise)).toBe(true);
});
