import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { MIB, noise, Rig, until } from './testing/rig.js';
import { COMMAND, OPTION, optionFrame, requestFrame, sized, u16, u32, Wire } from './testing/wire.js';

const DATA = noise(40);

/** Leaves the device as it found it, so that every run gets the same replies. */
const FRAMES = [
  u32(3),
  optionFrame(99, noise(5)),
  optionFrame(OPTION.list),
  optionFrame(OPTION.structured),
  optionFrame(OPTION.setMeta, sized('disk'), u32(1), sized('base:allocation')),
  optionFrame(OPTION.go, sized('disk'), u16(1), u16(3)),
  Buffer.concat([requestFrame({ command: COMMAND.write, offset: 4090, length: DATA.length, cookie: 1n }), DATA]),
  Buffer.concat([requestFrame({ command: COMMAND.write, offset: 2n ** 60n, length: 9, cookie: 2n }), noise(9)]),
  requestFrame({ command: COMMAND.read, offset: 4090, length: DATA.length, cookie: 3n }),
  requestFrame({ command: COMMAND.blockStatus, length: 20_000, cookie: 4n }),
  requestFrame({ command: COMMAND.trim, length: 8192, cookie: 5n }),
  requestFrame({ command: COMMAND.flush, cookie: 6n }),
  requestFrame({ command: COMMAND.disconnect }),
];
const SESSION = Buffer.concat(FRAMES);

/** Sends the bytes so that the server reads up to each cut by itself, and returns all that it answers. */
async function converse(rig: Rig, bytes: Buffer, cuts: number[]): Promise<Buffer> {
  const wire = await Wire.connect(rig.address);
  await wire.receive(18);
  const answer = wire.rest();
  for (const [index, cut] of cuts.entries()) {
    wire.send(bytes.subarray(cuts[index - 1] ?? 0, cut));
    await nextTurn();
    await nextTurn();
  }
  wire.socket.end(bytes.subarray(cuts.at(-1) ?? 0));
  return answer;
}

function mutated(random: SeededRandom): Buffer {
  const frames = FRAMES.map((frame) => Buffer.from(frame));
  for (let count = random.between(1, 3); count > 0; count--) {
    const index = random.below(frames.length);
    const frame = frames[index];
    const edge = u32(random.pick([0, 1, 4097, 3 * MIB, 32 * MIB + 1, 2 ** 31, 2 ** 32 - 1]));
    random.pick<() => unknown>([
      () => (frame[random.below(frame.length)] ^= 1 << random.below(8)),
      () => (frame[random.below(frame.length)] = random.below(12)),
      () => edge.copy(frame, random.below(frame.length >> 2) * 4),
      () => (frames[index] = frame.subarray(0, random.below(frame.length))),
      () => frames.splice(index, random.below(2), Buffer.from(random.pick(FRAMES))),
      () => frames.splice(index, 0, optionFrame(random.below(12), noise(random.below(30), random.uint32()))),
    ])();
  }
  return Buffer.concat(frames);
}

describe('the parser', () => {
  it('gives the same answers wherever the input is split', async () => {
    const rig = await Rig.start();
    const expected = await converse(rig, SESSION, []);
    expect(expected.includes(DATA)).toBe(true);
    expect(rig.server.stats.requests).toMatchObject({ write: 2, flush: 1, disconnect: 1 });

    const everyByte = Array.from(SESSION.keys()).slice(1);
    for (const cuts of [everyByte, ...everyByte.map((cut) => [cut])]) {
      if (!expected.equals(await converse(rig, SESSION, cuts)))
        throw new Error(`The answers differ when cut at ${cuts}`);
    }
  });

  it('lets go of a client that leaves after any byte', async () => {
    const rig = await Rig.start();
    for (const length of SESSION.keys()) await converse(rig, SESSION.subarray(0, length), []);
    await until(() => rig.server.stats.connectionsOpen === 0);
    const partial = rig.device.calls.filter(({ kind, length }) => kind === 'write' && length !== DATA.length);
    expect(partial).toEqual([]);
  });

  it.each([1, 2, 3])('survives mangled sessions from seed %d', async (seed) => {
    const rig = await Rig.start();
    const random = new SeededRandom(seed);
    let peakBytes = 0;
    rig.device.zero = () => undefined;
    rig.device.before = () => {
      peakBytes = Math.max(peakBytes, rig.server.stats.bytesInFlight);
      return random.chance(0.3) ? nextTurn() : undefined;
    };
    for (let round = 0; round < 400; round++) {
      const bytes = mutated(random);
      await converse(rig, bytes, [random.below(bytes.length)]);
    }
    const { calls, sizeBytes } = rig.device;
    expect(
      calls.filter(({ kind, offset, length }) => offset + length > sizeBytes || (length === 0) !== (kind === 'flush')),
    ).toEqual([]);
    expect(peakBytes).toBeLessThan(41 * MIB);
    expect(rig.server.stats.requests.flush).toBeGreaterThan(50);
    expect(rig.logged('Dropped an NBD client')).not.toEqual([]);
    await (await rig.client()).flush();
  });
});
