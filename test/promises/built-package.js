import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A built checkout of any version, used only through what its package.json names. */
export class BuiltPackage {
  folder = realpathSync(mkdtempSync(join(tmpdir(), 'zswapd-surface-')));

  constructor(root) {
    this.root = realpathSync(root);
    this.manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    process.once('exit', () => rmSync(this.folder, { recursive: true, force: true }));
  }

  /** Writes a file into the scratch folder, where commands run. */
  write(name, contents) {
    writeFileSync(join(this.folder, name), contents);
    return name;
  }

  run(args, variables) {
    return new Promise((resolve) => {
      execFile(...this.#command(args, variables), (error, stdout, stderr) => resolve({ error, stdout, stderr }));
    });
  }

  async output(args, variables) {
    const { error, stdout, stderr } = await this.run(args, variables);
    if (error) throw new Error(`zswapd ${args.join(' ')} failed:\n${stderr}`);
    return stdout;
  }

  /** Runs a daemon on the state folder `state` for as long as `use` takes, which is given its URL. */
  async serve(config, variables, use) {
    const file = this.write('serve.json', JSON.stringify({ stateDir: 'state', ...config }));
    const daemon = spawn(...this.#command(['serve', '--config', file], variables));
    const exited = once(daemon, 'close');
    let log = '';
    daemon.stderr.on('data', (text) => (log += text));
    await Promise.race([once(daemon.stdout, 'data'), exited]);
    if (daemon.exitCode !== null) throw new Error(`The daemon did not start:\n${log}`);
    try {
      await use(JSON.parse(readFileSync(join(this.folder, 'state/daemon.json'), 'utf8')).url, daemon);
    } finally {
      daemon.kill();
      await exited;
    }
  }

  #command(args, variables) {
    const env = { PATH: process.env.PATH, HOME: this.folder, ...variables };
    return [process.execPath, [join(this.root, this.manifest.bin.zswapd), ...args], { cwd: this.folder, env }];
  }
}
