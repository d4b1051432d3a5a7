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
