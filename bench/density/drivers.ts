import { builtInDrivers } from '#drivers';
import { SeededRandom } from '#system';
import { PageAllocator, type AnyDriver } from '#zpool';
import { CODEC_NAMES } from '#zswap/internal';
import { InProcess } from '../support/in-process.js';
import { printTable, type Corpus } from '../support/workbench.js';

const TIMED_OBJECTS = 4096;
const TIMED_ROUNDS = 25;

/** Pool bytes over compressed bytes, after a compaction. */
async function overhead({ cache }: InProcess): Promise<string> {
  await cache.compact();
  const { poolBytes, compressedBytes } = cache.stats();
  return (poolBytes / compressedBytes).toFixed(3);
}

/** Nanoseconds a call, freeing and replacing random objects in a pool that holds `copies` of these sizes. */
function timeCalls(driver: AnyDriver, sizes: readonly number[], copies: number): string {
  const random = new SeededRandom(copies);
  const pool = driver.create('bench', new PageAllocator(), {});
  const malloc = (size: number): number | object => {
    const handle = driver.malloc(pool, size);
    if (typeof handle === 'string') throw new Error(`${driver.type} answered ${handle} for ${size} bytes`);
    return handle;
  };
  const handles = Array.from({ length: sizes.length * copies }, (_, index) => malloc(sizes[index % sizes.length]));
  let [mallocMs, freeMs, calls] = [0, 0, 0];
  for (let round = 0; round < TIMED_ROUNDS; round++) {
    const places = [...new Set(Array.from({ length: TIMED_OBJECTS }, () => random.below(handles.length)))];
    const newSizes = places.map(() => random.pick(sizes));
    const startMs = performance.now();
    for (const place of places) driver.free(pool, handles[place]);
    const middleMs = performance.now();
    places.forEach((place, index) => (handles[place] = malloc(newSizes[index])));
    mallocMs += performance.now() - middleMs;
    freeMs += middleMs - startMs;
    calls += places.length;
  }
  driver.destroy(pool);
  return [mallocMs, freeMs].map((ms) => Math.round((ms * 1e6) / calls)).join(' / ');
}

/** The lengths that the pages compress to, as far as every driver takes them in one object. */
function objectSizes(bench: InProcess): number[] {
  const sizeOf = (slot: number): number => bench.cache.core.pages.compress(bench.page(slot)).data.length;
  return Array.from({ length: bench.pageCount }, (_, slot) => Math.min(4092, sizeOf(slot)));
}

export async function driversAndCodecs(corpus: Corpus): Promise<void> {
  const rows = [];
  for (const compressor of CODEC_NAMES) {
    let sizes: number[] | undefined;
    for (const driver of builtInDrivers) {
      const bench = await InProcess.filled(corpus, { driver, compressor });
      const { ratio, metadataBytes, poolBytes, compressedBytes } = bench.cache.stats();
      const freed = Array.from({ length: bench.pageCount }, (_, slot) => slot).filter(() => bench.random.chance(0.5));
      for (const slot of freed) await bench.device.invalidate(slot);
      const halved = await overhead(bench);
      for (const slot of freed) bench.store(slot, bench.page(bench.random.below(bench.pageCount)));
      const overheads = [(poolBytes / compressedBytes).toFixed(3), halved, await overhead(bench)];
      sizes ??= objectSizes(bench);
      const times = [timeCalls(driver, sizes, 1), timeCalls(driver, sizes, 10)];
      rows.push([
        bench.cache.pool().compressor,
        driver.type,
        ratio,
        metadataBytes / bench.pageCount,
        ...overheads,
        ...times,
      ]);
      await bench.cache.close();
    }
  }
  const header = [
    'Codec',
    'Driver',
    'Ratio',
    'Metadata B/page',
    'Fresh',
    'Half freed',
    'Refilled',
    'malloc / free ns',
    'At 10×',
  ];
  printTable('Drivers and codecs (Fresh, Half freed and Refilled are pool ÷ compressed bytes)', header, rows);
}
