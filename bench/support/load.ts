import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, SCRATCH, type Corpus } from './workbench.js';

/** See load.h. */
export interface Workload {
  readonly mode: 'fill' | 'check' | 'write' | 'read' | 'randwrite' | 'randread' | 'trim' | 'thin';
  readonly blockBytes: number;
  readonly depth: number;
  readonly seconds?: number;
  readonly copies?: number;
}

export interface LoadResult {
  readonly requests: number;
  readonly perSecond: number;
  readonly p50: number;
  readonly p99: number;
  /** The share of a core that the client used. Near 100, the figures are the client's limit and not the server's. */
  readonly clientPercent: number;
}

export const FILL: Workload = { mode: 'fill', blockBytes: 256 * 1024, depth: 8 };
export const CHECK: Workload = { ...FILL, mode: 'check' };

/** In place of an NBD URI, this and a socket's path. */
export const VHOST_USER = 'vhost-user:';

function compiled(name: string, ...libraries: string[]): string {
  const program = join(SCRATCH, name);
  if (!existsSync(program)) execFileSync('cc', ['-O2', join(ROOT, `bench/${name}.c`), ...libraries, '-o', program]);
  return program;
}

/** Resolves once the client is connected. `stop` ends a timed workload early. */
export async function startLoad(
  uri: string,
  { file }: Corpus,
  workload: Workload,
): Promise<{ result: Promise<LoadResult>; stop: () => void }> {
  const { mode, blockBytes, depth, seconds = 0, copies = 1 } = workload;
  const client = uri.startsWith(VHOST_USER) ? compiled('vhostload') : compiled('nbdload', '-lnbd');
  const child = spawn(
    client,
    [uri.replace(VHOST_USER, ''), file, mode, blockBytes, depth, seconds, copies].map(String),
    {
      stdio: ['ignore', 'pipe', 'inherit'],
    },
  );
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  const result = once(child, 'close').then(([code]) => {
    if (code !== 0) throw new Error(`The client failed to ${mode} ${uri}`);
    const [requests, elapsed, p50, p99, cpuSeconds] = output.split('\n')[1].split(' ').map(Number);
    return { requests, perSecond: requests / elapsed, p50, p99, clientPercent: (100 * cpuSeconds) / elapsed };
  });
  await Promise.race([once(child.stdout, 'data'), result]);
  return { result, stop: () => void child.kill() };
}

export async function load(uri: string, corpus: Corpus, workload: Workload): Promise<LoadResult> {
  return (await startLoad(uri, corpus, workload)).result;
}
