import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import {
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { request } from 'node:http';
import { dirname, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { StatsView } from '#client';
import { sharedFolderOf } from '#zswap/internal';
import { VHOST_USER } from './load.js';
import { ROOT, SCRATCH } from './workbench.js';

const TOKEN = 'benchmark';
const CLOCK_TICKS_PER_SECOND = 100;

/** A server in a process of its own, on a Unix socket. */
export class Server {
  protected readonly folder = mkdtempSync(join(SCRATCH, 'server-'));
  protected readonly socket = join(this.folder, 'nbd.sock');
  private readonly vhostUserSocket = join(this.folder, 'vhost.sock');
  private child!: ChildProcess;

  static nbdkit(allocator: 'zstd' | 'sparse'): Promise<Server> {
    const server = new Server();
    const pidFile = join(server.folder, 'pid');
    return server.run(pidFile, 'nbdkit', [
      '-f',
      '-U',
      server.socket,
      '-P',
      pidFile,
      'memory',
      '8G',
      `allocator=${allocator}`,
    ]);
  }

  /** Serves a file on a tmpfs over vhost-user. */
  static async qemuStorageDaemon(sizeBytes: number): Promise<Server> {
    const server = new Server();
    const pidFile = join(server.folder, 'pid');
    const file = join(mkdtempSync('/dev/shm/zswapd-bench-'), 'disk');
    try {
      writeFileSync(file, '');
      truncateSync(file, sizeBytes);
      const address = `addr.type=unix,addr.path=${server.vhostUserSocket}`;
      return await server.run(pidFile, 'qemu-storage-daemon', [
        `--blockdev=driver=file,node-name=disk,filename=${file}`,
        `--export=type=vhost-user-blk,id=disk,node-name=disk,writable=on,${address}`,
        `--pidfile=${pidFile}`,
      ]);
    } finally {
      // The server has the file open by now.
      rmSync(dirname(file), { recursive: true });
    }
  }

  get vhostUserUri(): string {
    return VHOST_USER + this.vhostUserSocket;
  }

  uri(exportName = ''): string {
    return `nbd+unix:///${exportName}?socket=${this.socket}`;
  }

  get residentBytes(): number {
    return this.statusBytes('VmRSS');
  }

  get peakResidentBytes(): number {
    return this.statusBytes('VmHWM');
  }

  get cpuSeconds(): number {
    const fields = readFileSync(`/proc/${this.child.pid}/stat`, 'utf8').split(') ')[1].split(' ');
    return (Number(fields[11]) + Number(fields[12])) / CLOCK_TICKS_PER_SECOND;
  }

  /** Without saving anything. */
  async kill(): Promise<void> {
    this.child.kill('SIGKILL');
    await once(this.child, 'exit');
  }

  protected async run(readyFile: string, command: string, args: string[]): Promise<this> {
    const child = (this.child = spawn(command, args, {
      stdio: ['ignore', 'ignore', 'inherit'],
      env: { ...process.env, ZSWAPD_TOKEN: TOKEN },
    }));
    const kill = (): void => void child.kill('SIGKILL');
    process.once('exit', kill);
    child.once('exit', () => process.off('exit', kill));
    while (!existsSync(readyFile)) {
      if (child.exitCode !== null) throw new Error(`${command} did not start`);
      await sleep(20);
    }
    return this;
  }

  private statusBytes(name: string): number {
    const status = readFileSync(`/proc/${this.child.pid}/status`, 'utf8');
    return Number(new RegExp(`${name}:\\s*(\\d+)`).exec(status)?.[1]) * 1024;
  }
}

/** The built daemon, with the default config but for `config`. */
export class Zswapd extends Server {
  private sharedFolder?: string;
  private args: string[] = [];

  static async start(config: object = {}, root = ROOT): Promise<Zswapd> {
    const server = new Zswapd();
    const file = join(server.folder, 'config.json');
    writeFileSync(
      file,
      JSON.stringify({ stateDir: '.', http: { listen: 'unix:http.sock' }, log: { level: 'warn' }, ...config }),
    );
    const { bin } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    server.args = [join(root, bin.zswapd), 'serve', '--config', file];
    await server.launch();
    const { instanceId } = JSON.parse(readFileSync(join(server.folder, 'settings.json'), 'utf8')).settings;
    server.sharedFolder = sharedFolderOf('auto', `${instanceId} ${realpathSync(server.folder)}`);
    process.once('exit', server.freeSharedMemory);
    return server;
  }

  /** Starts the process, and resolves once it takes clients. */
  async launch(): Promise<void> {
    const readyFile = join(this.folder, 'daemon.json');
    rmSync(readyFile, { force: true });
    await this.run(readyFile, process.execPath, this.args);
  }

  /** Kills the process, and leaves its shared memory for the next `launch`. */
  crash(): Promise<void> {
    return super.kill();
  }

  /** What the tmpfs has given to its files. */
  get sharedBytes(): number {
    const folder = this.sharedFolder ?? '';
    if (!existsSync(folder)) return 0;
    return readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).blocks * 512, 0);
  }

  override async kill(): Promise<void> {
    await super.kill();
    process.off('exit', this.freeSharedMemory);
    this.freeSharedMemory();
  }

  /** Throws unless the request succeeds. */
  async send(method: string, path: string, body?: Uint8Array | string): Promise<Buffer> {
    const headers = { authorization: `Bearer ${TOKEN}` };
    const sent = request({ socketPath: join(this.folder, 'http.sock'), method, path, headers, timeout: 0 }).end(body);
    const [response] = await once(sent, 'response');
    const bytes = await buffer(response);
    if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${bytes}`);
    return bytes;
  }

  async stats(): Promise<StatsView> {
    return JSON.parse(String(await this.send('GET', '/v1/stats'))) as StatsView;
  }

  /** `poolBytes + metadataBytes`. */
  async reportedBytes(): Promise<number> {
    const { poolBytes, metadataBytes } = await this.stats();
    return poolBytes + metadataBytes;
  }

  /** Recompresses every page of `swap0`, compacts, and gives `reportedBytes`. */
  async coldBytes(): Promise<number> {
    await this.send('POST', '/v1/devices/swap0/recompress', '{}');
    await this.send('POST', '/v1/pool/compact');
    return this.reportedBytes();
  }

  private readonly freeSharedMemory = (): void => {
    if (this.sharedFolder) rmSync(this.sharedFolder, { recursive: true, force: true, maxRetries: 3 });
  };
}
