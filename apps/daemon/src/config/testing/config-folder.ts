import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { ConfigError } from '../config-error.js';
import { loadConfig } from '../load-config.js';

/** A scratch folder in which config files are written and then loaded. Loading opens no socket and no store. */
export class ConfigFolder {
  readonly path = mkdtempSync(join(tmpdir(), 'zswapd-config-'));

  write(name, contents) {
    mkdirSync(dirname(join(this.path, name)), { recursive: true });
    writeFileSync(join(this.path, name), contents);
    return join(this.path, name);
  }

  async load(contents, flags = {}, environment = {}) {
    return (await loadConfig({ config: this.write('c.yaml', contents), ...flags }, environment)).config;
  }

  /** The lines of the error, without the folder's name; none for a good file. Any other error is thrown. */
  async mistakes(contents, flags = {}, environment = {}) {
    try {
      await this.load(contents, flags, environment);
      return [];
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
      return error.message.split('\n').map((line) => line.replaceAll(`${this.path}/`, ''));
    }
  }

  remove() {
    rmSync(this.path, { recursive: true, force: true });
  }
}
