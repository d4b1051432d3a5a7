// Stores a file in a real cache, once for each setting, and reads off the memory.
import { zsmalloc } from '#drivers';
import { SeededRandom } from '#system';
import { PAGE_SIZE, Zswap, type CodecName } from '#zswap';
import { Exit, Failure } from '../invocation/failure.js';
import { withProgress } from '../terminal/progress.js';
import type { InputFile } from './input-file.js';
import { dataRuns } from './zeros.js';

/** Long enough that cold groups find their real neighbours. */
const RUN_BYTES = 96 * PAGE_SIZE;

export interface Analysis {
  readonly fileBytes: number;
  /** Less than `fileBytes` if the other figures are estimates. */
  readonly sampledBytes: number;
  /** The pages that are not all zeros. */
  readonly dataBytes: number;
  /** The secondary codec and its level. */
  readonly recompression: string;
  readonly missingCodecs: readonly CodecName[];
  readonly results: readonly (Setting & Memory)[];
}

interface Setting {
  readonly compressor: CodecName;
  readonly dedup: boolean;
}

/** The pool and the metadata. */
interface Memory {
  readonly writtenBytes: number;
  readonly recompressedBytes: number;
}

/** Runs of a file that stand for all of it. */
class Sample {
  readonly sizeBytes: number;
  private readonly fileRuns: number;
  private readonly runCount: number;

  constructor(
    private readonly file: InputFile,
    maxBytes: number,
  ) {
    const isWhole = file.sizeBytes <= maxBytes;
    this.fileRuns = (isWhole ? Math.ceil : Math.floor)(file.sizeBytes / RUN_BYTES);
    this.runCount = isWhole ? this.fileRuns : Math.floor(maxBytes / RUN_BYTES);
    this.sizeBytes = isWhole ? file.sizeBytes : this.runCount * RUN_BYTES;
  }

  /** Scales a figure of the sample up to the whole file. */
  scaled(sizeBytes: number): number {
    return Math.round(sizeBytes * (this.file.sizeBytes / this.sizeBytes));
  }

  /** Takes one run from each equal stretch, at a random place: fixed steps could match a file system's layout. */
  async *runs(): AsyncGenerator<Buffer> {
    const random = new SeededRandom(1);
    const buffer = Buffer.alloc(RUN_BYTES);
    const startOf = (stretch: number): number => Math.floor((stretch * this.fileRuns) / this.runCount);
    for (let stretch = 0; stretch < this.runCount; stretch++) {
      const position = (startOf(stretch) + random.below(startOf(stretch + 1) - startOf(stretch))) * RUN_BYTES;
      const length = Math.min(RUN_BYTES, this.file.sizeBytes - position);
      await this.file.read(position, buffer.subarray(0, length));
      yield buffer.fill(0, length).subarray(0, Math.ceil(length / PAGE_SIZE) * PAGE_SIZE);
    }
  }
}

export async function analyze(file: InputFile, maxBytes: number, codecs: readonly CodecName[]): Promise<Analysis> {
  const sample = new Sample(file, maxBytes);
  const { engines, recompression } = await withCache({ compressor: 'lz4', dedup: false }, async (cache) => ({
    engines: cache.stats().engines,
    recompression: cache.pool().recompression.codecs.map(({ algo, level }) => `${algo} ${level}`)[0],
  }));
  const missingCodecs = codecs.filter((codec) => !engines[codec]);
  const settings = codecs.flatMap((compressor) =>
    engines[compressor] ? [false, true].map((dedup) => ({ compressor, dedup })) : [],
  );
  if (settings.length === 0)
    throw new Failure(Exit.failed, `This machine has no ${missingCodecs[0]}; try another codec`);

  const results: (Setting & Memory)[] = [];
  let dataBytes = 0;
  await withProgress('analyze', settings.length * sample.sizeBytes, async (advance) => {
    for (const setting of settings) {
      await withCache(setting, async (cache) => {
        results.push({ ...setting, ...(await measureMemory(cache, sample, advance)) });
        dataBytes = Math.min(file.sizeBytes, sample.scaled(cache.stats().storedPages * PAGE_SIZE));
      });
    }
  });
  return {
    fileBytes: file.sizeBytes,
    sampledBytes: sample.sizeBytes,
    dataBytes,
    recompression,
    missingCodecs,
    results,
  };
}

async function withCache<T>(setting: Setting, task: (cache: Zswap) => Promise<T>): Promise<T> {
  const recompression = { automatic: false };
  const cache = new Zswap({ ...setting, driver: zsmalloc, maxBytes: Infinity, recompression, log: () => undefined });
  try {
    return await task(cache);
  } finally {
    await cache.close();
  }
}

async function measureMemory(cache: Zswap, sample: Sample, advance: (sizeBytes: number) => void): Promise<Memory> {
  const device = await cache.createDevice({ name: 'sample', sizeBytes: sample.sizeBytes });
  const usedBytes = (): number => cache.stats().poolBytes + cache.stats().metadataBytes;
  const emptyBytes = usedBytes();
  const estimate = (): number => {
    // The fixed costs are not scaled: they do not grow with the file, yet are much of a small sample.
    const fixedBytes = emptyBytes + unfilledBytes(cache);
    return fixedBytes + sample.scaled(usedBytes() - fixedBytes);
  };
  let slot = 0;
  for await (const run of sample.runs()) {
    for (const { start, data } of dataRuns(run)) {
      const refusal = await device.store(slot + start / PAGE_SIZE, data);
      if (refusal) throw new Failure(Exit.noRoom, `${refusal.message}; try a smaller --sample`);
    }
    slot += run.length / PAGE_SIZE;
    advance(run.length / 2);
  }
  const writtenBytes = estimate();
  await device.recompress();
  await cache.compact();
  advance(sample.sizeBytes / 2);
  return { writtenBytes, recompressedBytes: estimate() };
}

/** The free room in the last zspage of each size class. */
function unfilledBytes(cache: Zswap): number {
  const classes = cache.pool().pools[0].driverStats.classes as Record<string, number>[];
  return classes.reduce(
    (sum, { objectsAllocated, objectsUsed, size }) => sum + (objectsAllocated - objectsUsed) * size,
    0,
  );
}
