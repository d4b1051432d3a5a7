// Each test is a program that uses the built stores, with calls that really block their threads.
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { run } from '../support/programs.js';

const root = mkdtempSync(join(tmpdir(), 'zswapd-blocking-'));
const shim = join(root, 'shim.so');

beforeAll(() => run('gcc', ['-shared', '-fPIC', '-o', shim, 'test/support/hang-files.c', '-ldl']));
afterAll(() => rmSync(root, { recursive: true }));

const PRELUDE = `
  import { lookup } from 'node:dns/promises';
  import fs from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { promisify } from 'node:util';
  import { gzip } from 'node:zlib';
  import { createBackingStore } from '#backing';

  const at = (name) => process.env.FOLDER + '/' + name;
  const hang = () => fs.writeFileSync(process.env.HANG_SWITCH, '');
  const recover = () => fs.rmSync(process.env.HANG_SWITCH);
  const context = { deviceName: 'd', sizeBytes: 2 ** 24, instanceId: 'i', warn() {} };
  const create = (type, name) => createBackingStore({ type, path: at(name) }, context);
  const open = async (type, name, store = create(type, name)) => (await store.open({}), store);
  const write = (store, slot, byte = 1) => store.write([{ slot, data: Buffer.alloc(4096, byte) }]);
  const close = (store) => store.close({ discard: false });
`;

function runProgram(body, more = {}) {
  const folder = mkdtempSync(join(root, 'run-'));
  const env = { ...process.env, LD_PRELOAD: shim, FOLDER: folder, HANG_SWITCH: join(folder, 'switch'), ...more };
  const options = { env, timeout: 40_000, killSignal: 'SIGTERM' as const };
  return new Promise((resolve) =>
    execFile(process.execPath, ['--input-type=module', '-e', PRELUDE + body], options, (error, stdout, stderr) =>
      resolve({ end: error?.signal ?? error?.code ?? 0, output: (stdout + stderr).trim().split('\n') }),
    ),
  );
}

it('serves other files, lookups and zlib beside hung files, and ends by itself once all are closed', async () => {
  const outcome = await runProgram(`
    const good = await open('swapfile', 'good');
    const hung = await Promise.all([0, 1, 2, 3, 4, 5].map((n) => open(n % 2 ? 'swapfile' : 'image', 'hung' + n)));
    hang();
    for (const store of hung) for (let slot = 0; slot < 40; slot += 2) write(store, slot);
    await sleep(100);
    const [location] = await write(good, 0, 7);
    console.log((await good.read([{ slot: 0, location, length: 4096 }]))[0][4095]);
    await Promise.all([good.seal(), open('image', 'new').then(close), fs.promises.writeFile(at('state'), '')]);
    await Promise.all([lookup('localhost'), promisify(gzip)('text')]);
    await Promise.all([good, ...hung].map(close));
    process.on('exit', () => console.log('a later listener ran'));
    process.exitCode = 3;
  `);
  expect(outcome).toEqual({ end: 3, output: ['7', 'a later listener ran'] });
});

it.each([
  ['on', 5],
  ['off', 'SIGKILL'],
])('does not hold up process.exit, with native calls %s', async (native, end) => {
  const body = `
    const store = await open('image', 'hung');
    hang();
    write(store, 0);
    await sleep(100);
    process.exit(5);
  `;
  expect(await runProgram(body, { ZSWAPD_NATIVE: native })).toEqual({ end, output: [''] });
});

it('keeps a closed file locked until its hung write has returned', async () => {
  const outcome = await runProgram(`
    fs.writeFileSync(at('hung'), '');
    fs.linkSync(at('hung'), at('alias'));
    const old = await open('image', 'hung');
    hang();
    write(old, 0, 1);
    await close(old);
    console.log(await open('image', 'alias').catch(({ code }) => code));
    recover();
    let fresh;
    while (!(fresh = await open('image', 'alias').catch(() => undefined))) await sleep(20);
    await write(fresh, 0, 2);
    await sleep(100);
    console.log(fs.readFileSync(at('alias'))[0]);
  `);
  expect(outcome).toEqual({ end: 0, output: ['EBUSY', '2'] });
});

it('does not empty a swap file when an open that was given up returns', async () => {
  const outcome = await runProgram(`
    const first = await open('swapfile', 'hung');
    await write(first, 0);
    const memento = await first.seal();
    await close(first);
    hang();
    const late = create('swapfile', 'hung');
    const opening = late.open({}).catch(({ code }) => code);
    await sleep(300);
    close(late);
    recover();
    console.log(await opening);
    await create('swapfile', 'hung').open({}, memento);
  `);
  expect(outcome).toEqual({ end: 0, output: ['EBADF'] });
});

it('spends a bounded number of threads on one hung file system', async () => {
  const outcome = await runProgram(`
    const threadCount = () => fs.readdirSync('/proc/self/task').length;
    const stores = await Promise.all(Array.from({ length: 60 }, (_, n) => open('image', 'hung' + n)));
    const before = threadCount();
    hang();
    const writes = stores.map((store) => write(store, 0));
    await sleep(5000);
    console.log(threadCount() - before <= 20);
    recover();
    console.log((await Promise.all(writes)).length);
  `);
  expect(outcome).toEqual({ end: 0, output: ['true', '60'] });
});
