// The built daemon as a real process, in a scratch folder of its own.
import { spawn } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { sharedFolderOf } from '#zswap/internal';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = join(ROOT, 'dist/apps/cli/src/main.js');

const folders = [];
const running = new Set<Daemon>();

export function scratchFolder() {
  folders.push(mkdtempSync(join(tmpdir(), 'zswapd-')));
  return folders.at(-1);
}

/** For `afterEach` or `afterAll`: kills the daemons that still run, and deletes their folders and shared memory. */
export async function cleanUp() {
  await Promise.all([...running].map((daemon) => daemon.stop('SIGKILL')));
  for (const folder of folders.splice(0)) rmSync(folder, { recursive: true, force: true });
}

/** Resolves to the first truthy result of `probe`. */
export async function until(probe, timeoutMs = 30_000) {
  for (const deadline = Date.now() + timeoutMs; ; await sleep(25)) {
    const result = await probe();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${probe}`);
  }
}

/** The environment without the developer's own ZSWAPD_ settings. */
export function environment(extra = {}) {
  return {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('ZSWAPD_'))),
    ...extra,
  };
}

export interface DaemonOptions {
  /** Default: a new scratch folder. Give that of an earlier daemon to restart it. */
  folder?: string;
  args?: string[];
  env?: Record<string, string>;
  /** A command that runs the rest, such as `['prlimit', '--fsize=4096']`. */
  prefix?: string[];
}

export class Daemon {
  readonly folder;
  readonly stateDir;
  readonly configFile;
  readonly process;
  /** Resolves to the exit code, or the signal's name. */
  readonly exited;
  /** Standard output and standard error together. */
  output = '';
  url;
  token;
  /** As `HOST:PORT` or `unix:PATH`. */
  nbdAddresses;
  /** Where its shared memory is, or would be if it were on. Known once it is ready or has ended. */
  sharedFolder;

  /** Does not wait: see `ready`, or `exited` for a daemon that should refuse to start. */
  constructor(
    public config = {},
    readonly options: DaemonOptions = {},
  ) {
    this.folder = options.folder ?? scratchFolder();
    this.stateDir = join(this.folder, 'state');
    this.configFile = join(this.folder, 'config.json');
    this.writeConfig(config);
    const [command, ...args] = [
      ...(options.prefix ?? []),
      process.execPath,
      MAIN,
      'serve',
      '--config',
      this.configFile,
    ];
    this.process = spawn(command, [...args, ...(options.args ?? [])], { env: environment(options.env) });
    for (const stream of [this.process.stdout, this.process.stderr]) stream.on('data', (text) => (this.output += text));
    this.exited = new Promise((resolve) => this.process.on('close', (code, signal) => resolve(code ?? signal)));
    this.process.on('exit', () => this.findSharedFolder());
    running.add(this);
    void this.exited.then(() => running.delete(this));
  }

  /** The default NBD socket, for the test client. */
  get nbd() {
    return { path: join(this.stateDir, 'nbd.sock') };
  }

  nbdUri(name = '') {
    return `nbd+unix:///${name}?socket=${this.nbd.path}`;
  }

  writeConfig(config) {
    this.config = config;
    const http = { listen: '127.0.0.1:0', ...config.http };
    writeFileSync(this.configFile, JSON.stringify({ stateDir: './state', ...config, http }));
  }

  async ready() {
    await until(() => this.output.includes('is ready') || !running.has(this), 120_000);
    if (!running.has(this)) throw new Error(`The daemon did not start:\n${this.output}`);
    ({ url: this.url, nbd: this.nbdAddresses } = JSON.parse(readFileSync(join(this.stateDir, 'daemon.json'), 'utf8')));
    this.findSharedFolder();
    const tokenFile = join(this.stateDir, 'token');
    this.token = this.options.env?.ZSWAPD_TOKEN ?? (existsSync(tokenFile) && readFileSync(tokenFile, 'utf8').trim());
    return this;
  }

  stop(signal: NodeJS.Signals = 'SIGTERM') {
    this.process.kill(signal);
    return this.exited;
  }

  /** Stops this daemon, and starts another in the same folder. */
  async restart({ signal = 'SIGTERM', config = this.config } = {}) {
    await this.stop(signal);
    return startDaemon(config, { ...this.options, folder: this.folder });
  }

  /** Bytes go as they are, and anything else as JSON. The answer's `body` is parsed JSON, or else a Buffer. */
  async request(method, path, body = undefined, headers = {}) {
    const response = await fetch(this.url + path, {
      method,
      headers: { authorization: `Bearer ${this.token}`, ...headers },
      body: body === undefined || ArrayBuffer.isView(body) ? body : JSON.stringify(body),
    });
    const bytes = Buffer.from(await response.arrayBuffer());
    const isJson = /json/.test(response.headers.get('content-type') ?? '');
    return { status: response.status, headers: response.headers, body: isJson ? JSON.parse(String(bytes)) : bytes };
  }

  /** Like `request`, for one that must succeed. Resolves to the body. */
  async call(method, path, body = undefined) {
    const answer = await this.request(method, path, body);
    if (answer.status >= 300) throw new Error(`${method} ${path}: ${answer.status} ${answer.body.detail}`);
    return answer.body;
  }

  stats() {
    return this.call('GET', '/v1/stats');
  }

  store(device, index, pages, query = '') {
    return this.call('PUT', `/v1/devices/${device}/pages/${index}${query}`, pages);
  }

  /** Whether the device has exactly these pages from `index` on. */
  async holds(device, index, pages) {
    const loaded = await this.call('GET', `/v1/devices/${device}/pages/${index}?count=${pages.length / 4096}`);
    return Buffer.compare(loaded, pages) === 0;
  }

  device(name) {
    return this.call('GET', `/v1/devices/${name}`);
  }

  cgroup(path) {
    return this.call('GET', cgroupRoute(path));
  }

  /** Each sample's value, by its name and labels as Prometheus reads them. */
  async metrics() {
    const lines = String(await this.call('GET', '/metrics')).match(/^zswapd_.*/gm);
    return Object.fromEntries(lines.map((line) => [line.replace(/ \S+$/, ''), Number(line.split(' ').at(-1))]));
  }

  /** Sends SIGHUP, and resolves to what the daemon logs about it. Text is written to the config file as it is. */
  async reload(config) {
    if (typeof config === 'string') writeFileSync(this.configFile, config);
    else this.writeConfig(config);
    const start = this.output.length;
    this.process.kill('SIGHUP');
    await until(() => /Reloaded the config|was not reloaded/.test(this.output.slice(start)));
    return this.output.slice(start);
  }

  /** From /proc, so that it costs the daemon nothing. */
  get residentBytes() {
    return 1024 * Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${this.process.pid}/status`, 'utf8'))[1]);
  }

  /** Notes it for `cleanUp`, since a killed daemon leaves it behind. */
  private findSharedFolder() {
    if (this.sharedFolder) return;
    let key;
    try {
      const { instanceId } = JSON.parse(readFileSync(join(this.stateDir, 'settings.json'), 'utf8')).settings;
      key = `${instanceId} ${realpathSync(join(this.folder, 'state'))}`;
    } catch {
      // Without its settings, a daemon does not get as far as shared memory.
      return;
    }
    const { sharedMemory = 'auto' } = this.config;
    const place = ['auto', 'off'].includes(sharedMemory) ? 'auto' : resolve(this.folder, String(sharedMemory));
    folders.push((this.sharedFolder = sharedFolderOf(place, key)));
  }
}

export function cgroupRoute(path) {
  return `/v1/cgroups/${encodeURIComponent(path)}`;
}

/** For a daemon that must not start. Resolves to its exit code and its output. */
export async function refusedStart(config = {}, options: DaemonOptions = {}) {
  const daemon = new Daemon(config, options);
  await until(() => daemon.output.includes('is ready') || !running.has(daemon), 120_000);
  if (running.has(daemon)) throw new Error(`The daemon started:\n${daemon.output}`);
  return { code: await daemon.exited, output: daemon.output };
}

export function startDaemon(config = {}, options: DaemonOptions = {}) {
  return new Daemon(config, options).ready();
}
