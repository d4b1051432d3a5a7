import zlib from 'node:zlib';
import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE, SeededRandom } from '#system';
import type { Engine } from './codec.js';
import { LEVELS } from './codecs.js';
import { nodeDeflate } from './deflate.js';
import { portableLz4, systemLz4 } from './lz4.js';
import { nodeZstd, systemZstd } from './zstd.js';

const random = new SeededRandom(1);
const noise = random.fill(Buffer.alloc(PAGE_SIZE));
const page = Buffer.alloc(PAGE_SIZE, 'A page of text. ').fill(noise, 1000, 1500);
const samples = [page, noise, Buffer.alloc(PAGE_SIZE), Buffer.alloc(12 * PAGE_SIZE + 3, page).subarray(3)];

const formats = { lz4: [systemLz4(), portableLz4()], zstd: [systemZstd(), nodeZstd()], deflate: [nodeDeflate()] };
/** Every writer with every reader of its format that this machine has. */
const pairs = Object.entries(formats).flatMap(([algo, all]) => {
  const engines = all.filter((engine) => engine !== undefined);
  return engines.flatMap((writer) => engines.map((reader) => ({ algo: algo as keyof typeof LEVELS, writer, reader })));
});

function compressed(engine: Engine, source: Buffer, level = 1): Buffer {
  const target = Buffer.alloc(2 * source.length);
  return target.subarray(0, engine.compress(source, target, level));
}

describe.each(pairs)('$algo from $writer.name to $reader.name', ({ algo, writer, reader }) => {
  it('comes back unchanged at any level', () => {
    for (const level of [LEVELS[algo].least, LEVELS[algo].cold, LEVELS[algo].most]) {
      for (const sample of samples) {
        const [data, target] = [compressed(writer, sample, level), Buffer.alloc(sample.length, 1)];
        // A driver hands out more bytes than the object has.
        expect(reader.decompress(Buffer.concat([data, noise]), data.length, target)).toBe(true);
        expect(target.equals(sample)).toBe(true);
      }
    }
  });

  it('says so if the result does not fit, or does not fill its target', () => {
    const data = compressed(writer, page);
    expect(writer.compress(noise, Buffer.alloc(PAGE_SIZE), 1)).toBe(0);
    expect(reader.decompress(data, data.length, Buffer.alloc(PAGE_SIZE - 1))).toBe(false);
    expect(reader.decompress(data, data.length, Buffer.alloc(PAGE_SIZE + 1))).toBe(false);
    expect(reader.decompress(data, data.length - 20, Buffer.alloc(PAGE_SIZE))).toBe(false);
  });

  it('reads and writes good data after bad', () => {
    const target = Buffer.alloc(PAGE_SIZE);
    for (let trial = 0; trial < 100; trial++) {
      const data = compressed(writer, page);
      const damaged = Buffer.from(data);
      damaged[random.below(random.pick([12, data.length]))] ^= 1 << random.below(8);
      reader.decompress(damaged, random.pick([data.length, random.below(data.length)]), target);
      writer.compress(noise, Buffer.alloc(100), 1);
      expect(reader.decompress(data, data.length, target.fill(0)) && target.equals(page)).toBe(true);
    }
  });

  it('never throws or writes past its target on damaged data', () => {
    const memory = Buffer.alloc(3 * PAGE_SIZE);
    for (let trial = 0; trial < 200; trial++) {
      const data = compressed(writer, page);
      data[random.below(random.pick([30, data.length]))] = random.below(256);
      reader.decompress(data, data.length, memory.subarray(PAGE_SIZE, 2 * PAGE_SIZE));
    }
    expect(memory.fill(0, PAGE_SIZE, 2 * PAGE_SIZE).equals(Buffer.alloc(3 * PAGE_SIZE))).toBe(true);
  });
});

describe('the engines of node:zlib', () => {
  const text = Buffer.from(Array.from({ length: 8000 }, () => random.pick(['swap', 'page', 'pool', 'slot'])).join());
  const oneShots = {
    deflate: (level) => zlib.deflateRawSync(text, { level }),
    zstd: (level) => zlib.zstdCompressSync(text, { params: { [zlib.constants.ZSTD_c_compressionLevel]: level } }),
  };
  const engines = Object.entries({ deflate: nodeDeflate(), zstd: nodeZstd() }).filter(([, engine]) => engine);

  it.each(engines)('keep each level of %s from one call to the next', (algo, engine) => {
    for (const level of [1, 9, 1, 9]) expect(compressed(engine, text, level).equals(oneShots[algo](level))).toBe(true);
  });

  it.each(engines)('leave no garbage behind a call of %s', (_, engine) => {
    const [data, target] = [compressed(engine, text), Buffer.alloc(text.length)];
    let mostBytes = 0;
    const before = process.memoryUsage().arrayBuffers;
    for (let call = 0; call < 100; call++) {
      engine.compress(text, target, 1);
      engine.decompress(data, data.length, target);
      mostBytes = Math.max(mostBytes, process.memoryUsage().arrayBuffers - before);
    }
    expect(mostBytes).toBeLessThan(2 ** 20);
  });
});
