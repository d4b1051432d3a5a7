import { CHECK, FILL, load } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { loadCorpus, ROOT } from '../support/workbench.js';
import type { ZramFigures } from '../support/zram.js';
import { cachedZram } from './cached-zram.js';
import { POOLS, replayIntoNbdkit, replayIntoZswapd, type PoolName, type Run } from './pools.js';
import { timePressedReads } from './pressed-reads.js';
import type { Trace } from './trace.js';

const POOL_NAMES = Object.keys(POOLS) as PoolName[];
export const PARTS = [...POOL_NAMES, 'nbdkit', 'cold', 'reads', 'images'] as const;
export type Part = (typeof PARTS)[number];

export interface Plan {
  readonly parts: ReadonlySet<Part>;
  readonly rounds: number;
  /** Another built checkout. */
  readonly releaseRoot?: string;
}

/** A run for each round. */
export type Runs = Partial<Record<PoolName, Run[]>>;

export interface Measured {
  readonly trace: Trace;
  /** For the trace's last pages. */
  readonly zram: ZramFigures;
  /** What zram with zstd needs for the trace at its fullest. */
  readonly fullestZramBytes: number;
  readonly own: Runs;
  readonly release: Runs;
  readonly nbdkit: Run[];
  readonly pressedReads?: number[];
}

/** The servers take turns in each round, so that a busy spell of the machine falls on all alike. */
export async function measure(trace: Trace, { parts, rounds, releaseRoot }: Plan): Promise<Measured> {
  const zram = cachedZram(trace.file, trace.last.joined());
  const fullestZramBytes = cachedZram(trace.file, trace.fullest().joined()).usedBytes.zstd;
  const [own, release, nbdkit]: [Runs, Runs, Run[]] = [{}, {}, []];
  const builds = [{ runs: own, root: ROOT }, ...(releaseRoot ? [{ runs: release, root: releaseRoot }] : [])];
  for (let round = 0; round < rounds; round++) {
    for (const name of POOL_NAMES) {
      const thenRecompress = name === 'unlimited' && round === 0 && parts.has('cold');
      if (!parts.has(name) && !thenRecompress) continue;
      for (const { runs, root } of builds) {
        const run = await replayIntoZswapd(trace, POOLS[name], fullestZramBytes, { root, thenRecompress });
        (runs[name] ??= []).push(run);
      }
    }
    if (parts.has('nbdkit')) nbdkit.push(await replayIntoNbdkit(trace));
  }
  const tightBytes = Math.floor(POOLS.tight.share * fullestZramBytes);
  const pressedReads = parts.has('reads') ? await timePressedReads(trace, tightBytes) : undefined;
  return { trace, zram, fullestZramBytes, own, release, nbdkit, pressedReads };
}

/** What zram with zstd needs for images of memory, over what the daemon needs once they are cold. */
export async function coldImageDensity(pagesFile: string | undefined): Promise<number> {
  const corpus = loadCorpus(pagesFile);
  const zramBytes = cachedZram(pagesFile ?? corpus.file, corpus.bytes).usedBytes.zstd;
  const server = await Zswapd.start();
  await load(server.uri(), corpus, FILL);
  const coldBytes = await server.coldBytes();
  await load(server.uri(), corpus, CHECK);
  await server.kill();
  return zramBytes / coldBytes;
}
