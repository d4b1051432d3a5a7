// Real Redis servers on loopback, from the system's redis-server and redis-cli. Call stopAllRedis() after the tests.
import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

const HOST = '127.0.0.1';
const LIMIT_MS = 30_000;
const HASH_SLOTS = 16384;

const run = promisify(execFile);
const servers = new Set<RedisServer>();

export interface RedisServerOptions {
  readonly password?: string;
  /** Serves TLS alone, and asks clients for a certificate. `certFile` and `keyFile` do for both sides. */
  readonly tls?: boolean;
  /** More settings, such as `{ maxmemory: '4mb' }`. */
  readonly config?: Readonly<Record<string, string | number>>;
}

export class RedisServer {
  readonly folder = mkdtempSync(join(tmpdir(), 'zswapd-redis-'));
  readonly certFile = join(this.folder, 'cert.pem');
  readonly keyFile = join(this.folder, 'key.pem');

  private child: ChildProcess | undefined;

  constructor(
    readonly port: number,
    private readonly options: RedisServerOptions,
  ) {
    servers.add(this);
  }

  get address(): string {
    return `${HOST}:${this.port}`;
  }

  get isRunning(): boolean {
    return this.child !== undefined;
  }

  /** Starts the server, or starts it again on its old port, with what it last saved. */
  async start(): Promise<void> {
    const { password, tls, config } = this.options;
    const tlsFiles = {
      'tls-cert-file': this.certFile,
      'tls-key-file': this.keyFile,
      'tls-ca-cert-file': this.certFile,
    };
    const settings = {
      bind: HOST,
      dir: this.folder,
      save: '',
      'repl-diskless-sync-delay': 0,
      ...(tls ? { port: 0, 'tls-port': this.port, ...tlsFiles } : { port: this.port }),
      ...(password ? { requirepass: password, masterauth: password } : {}),
      ...config,
    };
    const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
    const child = spawn('redis-server', flags, { stdio: 'ignore' });
    await once(child, 'spawn');
    this.child = child.once('exit', () => (this.child = undefined));
    await until(`${this.address} answers`, async () => (await this.command('ping').catch(() => '')) === 'PONG');
  }

  /** Runs one command through redis-cli, and returns what it prints. */
  async command(...words: (string | number)[]): Promise<string> {
    const { password, tls } = this.options;
    const tlsFlags = tls ? ['--tls', '--cacert', this.certFile, '--cert', this.certFile, '--key', this.keyFile] : [];
    const env = password ? { ...process.env, REDISCLI_AUTH: password } : process.env;
    const flags = ['-e', '-h', HOST, '-p', this.port, ...tlsFlags, ...words].map(String);
    return (await run('redis-cli', flags, { env, timeout: LIMIT_MS })).stdout.trim();
  }

  async keys(pattern = '*'): Promise<string[]> {
    return (await this.command('keys', pattern)).split('\n').filter(Boolean);
  }

  /** Makes the server hang with its sockets open. */
  pause(): void {
    this.child?.kill('SIGSTOP');
  }

  resume(): void {
    this.child?.kill('SIGCONT');
  }

  async kill(): Promise<void> {
    if (this.child?.kill('SIGKILL')) await once(this.child, 'exit');
  }
}

export class RedisCluster {
  constructor(readonly servers: readonly RedisServer[]) {}

  get addresses(): string[] {
    return this.servers.map(({ address }) => address);
  }

  /** The running servers that are masters now. None may be paused. */
  async masters(): Promise<RedisServer[]> {
    const running = this.servers.filter(({ isRunning }) => isRunning);
    const roles = await Promise.all(running.map((server) => server.command('role')));
    return running.filter((_, position) => roles[position].startsWith('master'));
  }

  /** Waits until every running server sees a whole cluster, and every replica follows its master. */
  async settled(): Promise<void> {
    for (const server of this.servers.filter(({ isRunning }) => isRunning)) {
      await until(`${server.address} is settled`, async () => {
        const isWhole = (await server.command('cluster', 'info')).includes('cluster_state:ok');
        return isWhole && !(await server.command('info', 'replication')).includes('master_link_status:down');
      });
    }
  }

  /** Moves one hash slot in the steps of a reshard. `midway` runs before the keys move, and again after. */
  async moveSlot(slot: number, from: RedisServer, to: RedisServer, midway?: () => Promise<unknown>): Promise<void> {
    const [fromId, toId] = await Promise.all([from, to].map((server) => server.command('cluster', 'myid')));
    await to.command('cluster', 'setslot', slot, 'importing', fromId);
    await from.command('cluster', 'setslot', slot, 'migrating', toId);
    await midway?.();
    for (let keys; (keys = await from.command('cluster', 'getkeysinslot', slot, 100));) {
      await from.command('migrate', HOST, to.port, '', 0, LIMIT_MS, 'keys', ...keys.split('\n'));
    }
    await midway?.();
    for (const server of [to, from]) await server.command('cluster', 'setslot', slot, 'node', toId);
  }

  /** Moves hash slots with redis-cli's own tool. */
  async reshard(from: RedisServer, to: RedisServer, slotCount: number): Promise<void> {
    const [fromId, toId] = await Promise.all([from, to].map((server) => server.command('cluster', 'myid')));
    const flags = ['--cluster-from', fromId, '--cluster-to', toId, '--cluster-slots', slotCount, '--cluster-yes'];
    await from.command('--cluster', 'reshard', from.address, ...flags);
  }
}

export async function startRedis(options: RedisServerOptions = {}): Promise<RedisServer> {
  const [port] = await freePorts(1);
  const server = new RedisServer(port, options);
  if (options.tls) await makeCertificate(server);
  await server.start();
  return server;
}

/** Starts three masters, which come first in `servers`, and a replica for each. A failover takes a few seconds. */
export async function startRedisCluster({ replicas = true } = {}): Promise<RedisCluster> {
  const masterCount = 3;
  const count = replicas ? 2 * masterCount : masterCount;
  const ports = await freePorts(2 * count);
  const busPorts = ports.splice(count);
  const config = { 'cluster-enabled': 'yes', 'cluster-node-timeout': 1500, 'cluster-replica-validity-factor': 0 };
  const all = ports.map(
    (port, index) => new RedisServer(port, { config: { ...config, 'cluster-port': busPorts[index] } }),
  );
  await Promise.all(all.map((server) => server.start()));

  const edge = (index: number) => Math.floor((index * HASH_SLOTS) / masterCount);
  for (const [index, server] of all.entries()) {
    await server.command('cluster', 'set-config-epoch', index + 1);
    if (index < masterCount) await server.command('cluster', 'addslotsrange', edge(index), edge(index + 1) - 1);
    if (index > 0) await server.command('cluster', 'meet', HOST, ports[0], busPorts[0]);
  }
  for (const [index, replica] of all.slice(masterCount).entries()) {
    const masterId = await all[index].command('cluster', 'myid');
    const follow = () => replica.command('cluster', 'replicate', masterId).catch(() => '');
    await until(`${replica.address} knows its master`, async () => (await follow()) === 'OK');
  }
  // A master that has not heard of a replica would not vote for it.
  for (const server of all) {
    const knownReplicas = async () => (await server.command('cluster', 'nodes')).split('slave').length - 1;
    await until(`${server.address} knows all replicas`, async () => (await knownReplicas()) === count - masterCount);
  }
  const cluster = new RedisCluster(all);
  await cluster.settled();
  return cluster;
}

/** Kills every server that was started here, and deletes its files. */
export async function stopAllRedis(): Promise<void> {
  await Promise.all([...servers].map((server) => server.kill()));
  for (const { folder } of servers) rmSync(folder, { recursive: true, force: true });
  servers.clear();
}

async function freePorts(count: number): Promise<number[]> {
  const listeners = Array.from({ length: count }, () => createServer().listen(0, HOST));
  await Promise.all(listeners.map((listener) => once(listener, 'listening')));
  const ports = listeners.map((listener) => (listener.address() as AddressInfo).port);
  await Promise.all(listeners.map((listener) => once(listener.close(), 'close')));
  return ports;
}

async function makeCertificate({ certFile, keyFile }: RedisServer): Promise<void> {
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=redis.test';
  const names = ['-addext', `subjectAltName=DNS:redis.test,IP:${HOST}`];
  await run('openssl', [...request.split(' '), ...names, '-keyout', keyFile, '-out', certFile], { timeout: LIMIT_MS });
}

async function until(what: string, holds: () => Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + LIMIT_MS; !(await holds()); await sleep(50)) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting until ${what}`);
  }
}
