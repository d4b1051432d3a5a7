// Seeded rubbish in the messages and in the rings, while another guest works. FUZZ_SEEDS=5000 runs it for longer.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { Message } from './protocol.js';
import { frame, FrontEnd, u32, u64 } from './testing/front-end.js';
import { GUEST_BASE, rangesOf, Type } from './testing/guest-ring.js';
import { cleanUp, holdings, noise, Rig, until } from './testing/rig.js';

const SEEDS = Number(process.env.FUZZ_SEEDS ?? 60);
const RAM_BYTES = 256 * 1024;
const DISK_BYTES = 2 ** 33;
const EDGES = [0, 1, 2, 15, 16, 64, 0x100, 4096, 32_768, 65_535, RAM_BYTES, 2 ** 31, 2 ** 32 - 1];

afterEach(cleanUp);

/** Runs `disturb` on a running guest for each seed. Returns the rig. */
async function fuzz(disturb) {
  const rig = new Rig();
  const { path, device } = await rig.disk();
  const bystander = await rig.guest();
  await until(() => holdings().mappings === 4);
  const before = holdings();
  for (let seed = 0; seed < SEEDS; seed++) {
    const random = new SeededRandom(seed);
    device.before = () => (random.chance(0.3) ? nextTurn() : undefined);
    // A real device clears a long range in no time.
    device.zero = (offset, length) => void device.calls.push({ kind: 'zero', offset, length });
    const flags = { hasEventIndexes: random.chance(0.5), hasInflight: random.chance(0.5) };
    const front = new FrontEnd({ ...flags, ramBytes: RAM_BYTES, ringSize: 32, queueCount: 2 });
    await front.connect(path);
    for (const ring of front.rings) ring.ignoreAnswers();
    await disturb(front, random);
    await bystander.ring.write(0, noise(seed, 4096));
    expect((await bystander.ring.read(0, 4096)).equals(noise(seed, 4096))).toBe(true);
    front.close();
    const strays = device.calls
      .splice(0)
      .filter(({ kind, offset, length }) => kind !== 'flush' && !(length > 0 && offset + length <= DISK_BYTES));
    const failures = rig.lines.filter(({ message }) => message.includes('failed'));
    expect({ seed, strays, failures }).toEqual({ seed, strays: [], failures: [] });
  }
  await until(() => rig.server.stats.connectionsOpen === 1 && holdings().mappings === before.mappings);
  expect(holdings()).toEqual(before);
  expect(rig.server.stats).toMatchObject({ bytesInFlight: 0, brokenQueues: 0 });
  return rig;
}

function submitSome(front, random) {
  for (let count = 0; count < 4; count++) {
    const bodies = [
      { type: Type.read, outputBytes: 1024 },
      { type: Type.write, data: Buffer.alloc(1024) },
      { type: Type.trim, data: rangesOf([0, 512], [4096, 4096]) },
      { type: Type.id, outputBytes: 20 },
    ];
    void front.rings[count % 2].submit({ ...random.pick(bodies), isIndirect: random.chance(0.5) });
  }
}

/** Overwrites one field with a value that is likely to be at some edge. */
function damage(bytes, random, at) {
  if (random.chance(0.3)) bytes[at] ^= 1 << random.below(8);
  else if (random.chance(0.8)) u32(random.pick(EDGES)).copy(bytes, at & ~1, 0, random.pick([2, 4]));
  else u64(random.pick([GUEST_BASE + RAM_BYTES - random.below(600), 2n ** 64n - 1n])).copy(bytes, at & ~7);
}

it(
  'survives rings that change under its hands',
  async () => {
    const rig = await fuzz(async (front, random) => {
      const { bytes } = front.ram;
      for (let round = 0; round < 4; round++) {
        submitSome(front, random);
        for (let count = random.below(6); count > 0; count--) {
          const { table, available, used } = random.pick(front.rings);
          const at = random.pick([table, table, table, available, used, random.below(16_384)]);
          damage(bytes, random, at + random.below(at === table ? 16 * 6 * (round + 1) : 16));
          if (random.chance(0.3)) await nextTurn();
        }
        if (random.chance(0.2)) await front.sendMemoryTable();
      }
      await front.stop();
    });
    const { requests, errors } = rig.server.stats;
    expect(requests.read + requests.write).toBeGreaterThan(2 * SEEDS);
    expect(errors.read + errors.write + errors.trim).toBeGreaterThan(0);
  },
  60_000 + 100 * SEEDS,
);

it(
  'survives damaged messages in any order, with requests in flight',
  async () => {
    const rig = await fuzz(async (front, random) => {
      const { ramFile, ring, regions, inflight } = front;
      const sound = [
        [Message.setFeatures, u64(2 ** 32 + 2 ** 30 + 2 ** 29)],
        [Message.resetOwner, u64()],
        [Message.setBackChannel, u64(), ring.error],
        [Message.setMemoryTable, Buffer.concat([u64(2), ...regions]), ramFile, ramFile],
        [Message.addRegion, u64(0, 0, RAM_BYTES, 0, 0), ramFile],
        [Message.removeRegion, Buffer.concat([u64(0), random.pick(regions)])],
        [Message.setRingSize, u32(0, 16)],
        [Message.setRingAddresses, u64(0, ...[0, 1024, 512].map((at) => regions[0].readUIntLE(16, 6) + at), 0)],
        [Message.setRingBase, u32(0, 5)],
        [Message.getRingBase, u32(1, 0)],
        [Message.enableRing, u32(0, random.below(2))],
        [Message.setRingKick, u64(0), ring.kick],
        [Message.setRingCall, u64(1), ring.call],
        [Message.getConfig, Buffer.concat([u32(0, 60, 0), Buffer.alloc(60)])],
        [Message.getInflight, u64(0, 0, 2 + 32 * 2 ** 16)],
        [Message.setInflight, u64(4096, 0, 2 + 32 * 2 ** 16), inflight?.descriptor ?? ramFile],
      ];
      try {
        for (let count = 0; count < 12; count++) {
          if (count % 4 === 0) submitSome(front, random);
          const [type, payload, ...descriptors] = random.pick(sound);
          const bytes = frame(type, payload, random.pick([1, 9]));
          if (random.chance(0.25)) damage(bytes, random, random.below(bytes.length));
          if (random.chance(0.05)) descriptors.splice(random.below(3), 1, random.pick([ramFile, ring.error]));
          front.send(bytes, descriptors);
          if (random.chance(0.7)) await nextTurn();
        }
      } catch (error) {
        if (!['EPIPE', 'ECONNRESET'].includes(error.code)) throw error;
      }
    });
    expect(rig.server.stats.connectionsDropped).toBeGreaterThan(SEEDS / 4);
  },
  60_000 + 100 * SEEDS,
);
