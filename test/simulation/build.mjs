// Compiles the libraries and the simulation into a scratch folder, which leaves dist/ and the sources alone.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import typescript from 'typescript';

const root = join(import.meta.dirname, '../..');
const FOLDERS = ['libs/system', 'libs/zpool', 'libs/drivers', 'libs/backing', 'libs/zswap', 'test/simulation'];
/** This saves CPU time, and changes no outcome. */
const V8_FLAGS = ['--single-threaded-gc'];

export class ScratchBuild {
  folder = mkdtempSync(join(tmpdir(), 'zswapd-simulation-'));

  constructor() {
    process.once('exit', () => rmSync(this.folder, { recursive: true }));
    cpSync(join(root, 'package.json'), join(this.folder, 'package.json'));
    symlinkSync(join(root, 'node_modules'), join(this.folder, 'node_modules'));
    const paths = FOLDERS.flatMap((folder) =>
      readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name)),
    );
    for (const path of [...paths, 'test/support/pages.ts']) if (/(?<!\.spec)\.ts$/.test(path)) this.compile(path);
  }

  /** In a process of its own, where the collector need not walk the compiler's heap. */
  run(parameters, options) {
    const main = parameters.includes('--kills') ? 'kills/main.js' : 'main.js';
    return spawnSync(
      process.execPath,
      [...V8_FLAGS, join(this.folder, 'dist/test/simulation', main), ...parameters],
      options,
    );
  }

  /** Compiles one file, after passing its text through `change`. */
  compile(path, change = (text) => text) {
    const compilerOptions = { target: 'es2023', module: 'es2022' };
    const { outputText } = typescript.transpileModule(change(readFileSync(join(root, path), 'utf8')), {
      compilerOptions,
    });
    const target = join(this.folder, 'dist', path.replace(/\.ts$/, '.js'));
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(target, outputText);
  }
}
