import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { linkSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import typescript from 'typescript';
import { lockFile } from './file-lock.js';
import { libc } from './native.js';

const HOLDER = `
  import { open } from 'node:fs/promises';
  Object.defineProperty(process, 'platform', { value: process.argv[3] });
  const { lockFile } = await import('./file-lock.js');
  globalThis.handle = await open(process.argv[2]);
  process.stdout.write((await lockFile(globalThis.handle, process.argv[2])) ? 'held' : 'refused');
  setTimeout(() => {}, 60_000);
`;

describe('lockFile', () => {
  const folder = mkdtempSync(join(tmpdir(), 'zswapd-lock-'));
  const handles: FileHandle[] = [];

  beforeAll(() => {
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    writeFileSync(join(folder, 'holder.js'), HOLDER);
    for (const name of ['file-lock', 'native']) {
      const source = readFileSync(new URL(`${name}.ts`, import.meta.url), 'utf8');
      writeFileSync(
        join(folder, `${name}.js`),
        typescript.transpile(source, { target: typescript.ScriptTarget.ES2023 }),
      );
    }
  });
  afterAll(async () => {
    await Promise.all(handles.map((handle) => handle.close()));
    rmSync(folder, { recursive: true });
  });

  function newFile(name: string): string {
    writeFileSync(join(folder, name), '');
    return join(folder, name);
  }

  async function lock(path: string) {
    handles.unshift(await open(path));
    return lockFile(handles[0], path);
  }

  async function startHolder(path: string, native: string, platform: string = process.platform) {
    const env = { ...process.env, ZSWAPD_NATIVE: native, NODE_PATH: resolve('node_modules') };
    const child = spawn(process.execPath, [join(folder, 'holder.js'), path, platform], { env });
    const answer = String(await once(child.stdout, 'data'));
    return { answer, kill: () => (child.kill('SIGKILL'), once(child, 'exit')) };
  }

  it('admits one holder at a time, by any name of the file', async () => {
    const path = newFile('one');
    linkSync(path, `${path}-alias`);
    const unlock = await lock(path);
    expect(unlock).toBeDefined();
    expect(await lockFile(handles[0], path)).toBeUndefined();
    expect(await lock(`${path}-alias`)).toBeUndefined();
    await unlock?.();
    await unlock?.();
    expect(await lock(path)).toBeDefined();
  });

  it("ends with its handle, since a new file may get a deleted one's number", async () => {
    const path = newFile('closed');
    await lock(path);
    await handles[0].close();
    expect(await lock(path)).toBeDefined();
  });

  it('locks a folder', async () => {
    expect([await lock(folder), await lock(folder)]).toEqual([expect.any(Function), undefined]);
  });

  it.each(['on', 'off'])('dies with a killed holder whose native code is %s', async (native) => {
    const path = newFile(native);
    const holder = await startHolder(path, native);
    const meanwhile = await lock(path);
    await holder.kill();
    expect([holder.answer, meanwhile]).toEqual(['held', undefined]);
    expect(await lock(path)).toBeDefined();
  });

  it('takes over an abandoned socket file where there are no abstract sockets', async () => {
    const path = newFile('portable');
    const first = await startHolder(path, 'off', 'darwin');
    const second = await startHolder(path, 'off', 'darwin');
    await Promise.all([first.kill(), second.kill()]);
    const third = await startHolder(path, 'off', 'darwin');
    await third.kill();
    expect([first.answer, second.answer, third.answer]).toEqual(['held', 'refused', 'held']);
    const { dev, ino } = statSync(path, { bigint: true });
    rmSync(`/tmp/zswapd-lock-${dev}-${ino}.sock`);
  });

  (libc ? it : it.skip)('gives way to a holder that has only the flock, as in another container', async () => {
    const path = newFile('flock');
    const other = await open(path);
    libc?.bind<(descriptor: number, operation: number) => number>('int flock(int, int)')(other.fd, 2);
    expect(await lock(path)).toBeUndefined();
    await other.close();
    expect(await lock(path)).toBeDefined();
  });
});
