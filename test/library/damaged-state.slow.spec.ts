import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { crc32 } from '@node-rs/crc32';
import { beforeEach, describe, expect, it, jest } from '@jest/globals';
import { SeededRandom } from '#system';
import type { Zswap, ZswapError } from '#zswap';
import { BlockReader } from '#zswap/saved-state/block-reader';
import { RecordType } from '#zswap/saved-state/format';
import { addDevice, Bench, expectFailure, MIB, zeros } from './bench.js';

const bench = new Bench();
const fixture = (name: string) => new URL(`../fixtures/v1/${name}`, import.meta.url);
const saved = readFileSync(fixture('packed.state'));
const PREAMBLE = saved.subarray(0, 12);
const HEADER = saved.subarray(20, 20 + saved.readUInt32LE(12));
const RECORDS = saved.subarray(28 + HEADER.length);
/** The first record is a group, whose pages' heads follow its bytes. */
const FIRST_SLOT = RECORDS.readUInt32LE(8 + RECORDS.readUInt16LE(4));
/** What JavaScript says when code trips over its input. */
const ACCIDENT = /undefined|null|not a function|call stack|out of range|JSON/;

/** A file whose checksums are right, whatever the blocks hold. */
function sealed(...payloads: Buffer[]): Buffer {
  const blocks = payloads.flatMap((payload, number) => {
    const head = Buffer.alloc(8);
    head.writeUInt32LE(payload.length);
    head.writeInt32LE(crc32(payload) ^ number, 4);
    return [head, payload];
  });
  return Buffer.concat([PREAMBLE, ...blocks]);
}

function flipped(bytes: Buffer, offset: number, bit: number): Buffer {
  const copy = Buffer.from(bytes);
  copy[offset] ^= 1 << bit;
  return copy;
}

describe('the reader of blocks', () => {
  async function readAll(bytes: Buffer): Promise<void> {
    const read = async (target: Uint8Array, offset: number, length: number, position: number) => ({
      bytesRead: bytes.copy(target, offset, position, position + length),
    });
    const reader = new BlockReader({ read, stat: async () => ({ size: bytes.length }) } as never);
    await reader.readHeader();
    await reader.readBlock();
  }

  const complaintAbout = (bytes: Buffer) =>
    readAll(bytes).then(
      () => 'none',
      (error: Error) => error.message,
    );

  it('notices a truncation at every length', async () => {
    expect(await complaintAbout(saved)).toBe('none');
    const missed = [];
    for (let length = 0; length < saved.length; length++) {
      if ((await complaintAbout(saved.subarray(0, length))) !== `it is truncated at byte ${length}`)
        missed.push(length);
    }
    expect(missed).toEqual([]);
  });

  it('notices a flipped bit in every byte, and allocates little whatever the lengths say', async () => {
    const allocate = Buffer.alloc;
    let mostBytes = 0;
    const spy = jest
      .spyOn(Buffer, 'alloc')
      .mockImplementation((size) => ((mostBytes = Math.max(mostBytes, size)), allocate(size)));
    const missed = [];
    for (let offset = 0; offset < saved.length; offset++) {
      for (const bit of offset < 28 + HEADER.length ? [0, 1, 2, 3, 4, 5, 6, 7] : [offset % 8]) {
        const complaint = await complaintAbout(flipped(saved, offset, bit));
        if (!/damaged|truncated|version|not a file of saved pages/.test(complaint)) missed.push(offset);
      }
    }
    spy.mockRestore();
    expect(missed).toEqual([]);
    expect(mostBytes).toBeLessThan(2 * saved.length);
  });
});

describe('a device with a bad state file', () => {
  let cache: Zswap;
  beforeEach(() => void (cache = bench.cache()));

  function open(bytes: Buffer) {
    cpSync(fixture('packed.swap'), bench.swapfile().path);
    writeFileSync(bench.path('state'), bytes);
    return addDevice(cache, { sizeBytes: MIB * MIB, stateFile: bench.path('state'), backing: bench.swapfile() });
  }

  function expectUntouched(bytes: Buffer) {
    expect(readFileSync(bench.path('state')).equals(bytes)).toBe(true);
    expect(readFileSync(bench.swapfile().path).equals(readFileSync(fixture('packed.swap')))).toBe(true);
    expect([cache.core.entries.records.count, cache.core.pools.totalBytes, cache.cgroup('/').zswapCurrent]).toEqual([
      0, 0, 0,
    ]);
  }

  const withHeader = (change: object) =>
    sealed(Buffer.from(JSON.stringify({ ...JSON.parse(HEADER.toString()), ...change })), RECORDS);

  function withTwinOf(slot: number): Buffer {
    const twin = Buffer.alloc(21);
    twin.writeUInt32LE(99_999, twin.writeUInt8(RecordType.twin));
    twin.writeUInt32LE(slot, 16);
    return sealed(HEADER, RECORDS.subarray(0, -1), twin);
  }

  it.each([
    ['is empty', Buffer.alloc(0), /truncated at byte 0/],
    ['lacks its last byte', saved.subarray(0, -1), /truncated/],
    ['lacks its last block', sealed(HEADER, RECORDS.subarray(0, -1)), /truncated/],
    ['has a byte too many', Buffer.concat([saved, Buffer.of(0)]), /goes on after its end/],
    ['has a flipped bit', flipped(saved, 3000, 0), /damaged in the block/],
    ['is of a newer version', flipped(saved, 8, 2), /version 5.*newer/],
    ['is something else', Buffer.from('The quick brown fox'), /not a file of saved pages/],
    ['has its records twice', sealed(HEADER, RECORDS.subarray(0, -1), RECORDS), /twice/],
    ['has a twin of no page', withTwinOf(77_777), /page 99999 is said to equal/],
    ['has a twin of another page', withTwinOf(FIRST_SLOT), /page 99999 is said to equal/],
    ['has no header', sealed(Buffer.from('null'), RECORDS), /header is damaged/],
    ['has an odd cgroup', withHeader({ cgroups: [['/']] }), /header is damaged/],
    ['has an endless cgroup', withHeader({ cgroups: ['/a'.repeat(100_000)] }), /header is damaged/],
    ['has an odd budget', withHeader({ budget: { limitPages: 10 } }), /header is damaged/],
    ['has an odd store', withHeader({ backing: { type: 'swapfile' } }), /header is damaged/],
  ])('that %s is refused, and the file left as it was', async (_, bytes, message) => {
    await expectFailure(() => open(bytes), 'bad_state_file', message);
    expectUntouched(bytes);
  });

  it('whose garbage has the right checksums is refused in plain words, or is safe to use', async () => {
    const random = new SeededRandom(1);
    const outcomes = new Set<string>();
    // Most of the file is one raw page, in which nothing can go wrong that its checksum would miss.
    const spots = Array.from(RECORDS.keys()).filter(
      (offset) => offset < 150 || RECORDS.subarray(offset - 12, offset + 12).includes('\0\0'),
    );
    for (let trial = 0; trial < 60; trial++) {
      const records = trial % 10 === 0 ? random.fill(Buffer.alloc(random.below(200))) : Buffer.from(RECORDS);
      for (let changes = random.between(1, 3); changes > 0; changes--)
        records[random.pick(spots)] = random.pick([0, 1, 5, 255, random.below(256)]);
      const bytes = sealed(HEADER, records);
      const device = await open(bytes).catch((error: ZswapError) => {
        expect(error).toMatchObject({ reason: 'bad_state_file', message: expect.not.stringMatching(ACCIDENT) });
        expectUntouched(bytes);
      });
      outcomes.add(device ? 'opened' : 'refused');
      if (!device) continue;
      for (const { index } of (await device.blockState()).slots) {
        await (async () => device.load(index, zeros(1)))().catch(({ reason }) => outcomes.add(reason));
      }
      await cache.removeDevice('test');
    }
    outcomes.delete('backing_failed');
    expect([...outcomes].sort()).toEqual(['corrupt_page', 'opened', 'refused']);
  });
});
