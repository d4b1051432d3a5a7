// A client that has given up on a connection writes the same bytes anew. What it sent before must not land over them.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import type { MemoryDevice } from '#block-device/testing/memory-device';
import { GIB, KIB, MIB, noise, Rig, settled, until } from './testing/rig.js';
import { COMMAND, requestFrame, type Wire } from './testing/wire.js';

const PAGE = 4 * KIB;
const STALLING = 8 * GIB;
const [OLD, NEW] = [noise(4 * MIB, 1), noise(4 * MIB, 2)];

const stalledReads = (count = 128) =>
  Buffer.concat(Array(count).fill(requestFrame({ command: COMMAND.read, offset: STALLING, length: 1 })));
const writeFrame = (offset: number, data: Buffer) =>
  Buffer.concat([requestFrame({ command: COMMAND.write, offset, length: data.length }), data]);
const quiet = (rig: Rig) => settled(() => rig.device.calls.length);

async function holds(rig: Rig, offset: number, expected: Buffer) {
  await quiet(rig);
  return expected.equals(await (await rig.client()).read(offset, expected.length));
}

/** A connection whose every further request has to wait. */
async function stalled(options = {}) {
  const rig = await Rig.start({ tcp: true, ...options });
  const [old, sibling] = [await rig.transmitting(), await rig.client()];
  const release = rig.device.hold(({ offset }) => offset === STALLING);
  old.send(stalledReads());
  await until(() => rig.device.calls.length === 128);
  const queue = async (...frames: Buffer[]) => {
    for (const frame of frames) {
      old.send(frame);
      await quiet(rig);
    }
  };
  return { rig, old, sibling, release, queue };
}

describe('behind stalled reads, on a connection whose reset never comes,', () => {
  it.each([
    ['a write', writeFrame(0, OLD.subarray(0, PAGE))],
    ['a write that is gathered', writeFrame(0, OLD.subarray(0, MIB))],
    ['a write in slices', writeFrame(0, OLD)],
    ['a trim', requestFrame({ command: COMMAND.trim, length: GIB })],
    ['a write of zeros', requestFrame({ command: COMMAND.zero, offset: 5, length: 7 })],
  ])('%s spares a newer write', async (_, frame) => {
    const { rig, release, queue } = await stalled();
    await queue(stalledReads(1), writeFrame(GIB, OLD.subarray(0, MIB)), frame);
    await (await rig.client()).write(0, NEW.subarray(0, PAGE));
    release();
    expect(await holds(rig, 0, NEW.subarray(0, PAGE))).toBe(true);
  });

  it('the rest of the write is stored and acknowledged, since the client may be alive', async () => {
    const { rig, old, sibling, release, queue } = await stalled();
    await queue(writeFrame(0, OLD.subarray(0, 9000)));
    await sibling.write(100, NEW.subarray(0, 50));
    await sibling.trim(120, 4000);
    release();
    expect((await old.receive(128 * 17 + 16)).readUInt32BE(128 * 17 + 4)).toBe(0);
    const parts = [OLD.subarray(0, 100), NEW.subarray(0, 20), Buffer.alloc(4000), OLD.subarray(4120, 9000)];
    expect(await holds(rig, 0, Buffer.concat(parts))).toBe(true);
  });

  it('a write that was sent after the other one wins', async () => {
    const { rig, old, sibling, release, queue } = await stalled();
    await queue(stalledReads(1));
    await sibling.write(0, OLD.subarray(0, PAGE));
    await queue(writeFrame(0, NEW.subarray(0, PAGE)));
    release();
    await old.receive(129 * 17 + 16);
    expect(await holds(rig, 0, NEW.subarray(0, PAGE))).toBe(true);
  });

  it.each([
    ['yields to', NEW, () => undefined],
    ['replaces', OLD, () => Promise.reject(new Error('Full'))],
  ])('a write %s a newer one that is under way, by how that ends', async (_, winner, ending) => {
    const { rig, sibling, release, queue } = await stalled();
    await queue(writeFrame(0, OLD.subarray(0, PAGE)));
    let end;
    rig.device.before = () => ((rig.device.before = () => undefined), new Promise((resolve) => (end = resolve)));
    const newer = sibling.write(0, NEW.subarray(0, PAGE)).catch(() => undefined);
    await until(() => end);
    release();
    await quiet(rig);
    expect(rig.device.calls.filter(({ kind }) => kind === 'write')).toHaveLength(1);
    end(ending());
    await newer;
    expect(await holds(rig, 0, winner.subarray(0, PAGE))).toBe(true);
  });
});

describe('a write that the server has not read, since its connection is too far behind,', () => {
  async function overtaken() {
    const scene = await stalled({ limits: { connectionBytesReadAhead: 1 } });
    await scene.queue(writeFrame(GIB, OLD.subarray(0, MIB)), writeFrame(0, OLD.subarray(0, PAGE)));
    await (await scene.rig.client()).write(0, NEW.subarray(0, PAGE));
    scene.release();
    await until(() => scene.rig.server.stats.requests.write === 3);
    return scene;
  }

  it('is dropped when the reset comes late', async () => {
    const { rig, old } = await overtaken();
    old.socket.resetAndDestroy();
    await until(() => rig.server.stats.connectionsOpen === 2);
    expect(await holds(rig, 0, NEW.subarray(0, PAGE))).toBe(true);
  });

  it('is stored when the client stays, which may have sent it later', async () => {
    const { rig, old } = await overtaken();
    await old.receive(128 * 17 + 2 * 16);
    expect(await holds(rig, 0, OLD.subarray(0, PAGE))).toBe(true);
  });
});

it('the later slices of a long write spare a newer write', async () => {
  const rig = await Rig.start();
  const release = rig.device.hold(({ offset }) => offset === 0);
  (await rig.transmitting()).send(writeFrame(0, OLD));
  await until(() => rig.device.calls.length === 1);
  await (await rig.client()).write(MIB, NEW.subarray(0, MIB));
  release();
  const expected = Buffer.concat([OLD.subarray(0, MIB), NEW.subarray(0, MIB), OLD.subarray(2 * MIB)]);
  expect(await holds(rig, 0, expected)).toBe(true);
});

it('a write whose last bytes come late spares a newer write', async () => {
  const rig = await Rig.start({ tcp: true });
  const [old, frame] = [await rig.transmitting(), writeFrame(0, OLD.subarray(0, PAGE))];
  old.send(frame.subarray(0, 10));
  await (await rig.client()).write(0, NEW.subarray(0, PAGE));
  old.send(frame.subarray(10));
  await old.receive(16);
  expect(await holds(rig, 0, NEW.subarray(0, PAGE))).toBe(true);
});

it.each([false, true])(
  'the last write of a closed socket spares one that is read just before it (TCP: %s)',
  async (tcp) => {
    const rig = await Rig.start({ tcp });
    const [old, sibling] = [await rig.transmitting(), await rig.client()];
    await quiet(rig);
    // The kernel reports sockets in the order in which they became readable.
    const first = sibling.flush();
    old.send(writeFrame(0, OLD.subarray(0, PAGE)));
    old.socket.destroy();
    await Promise.all([first, sibling.write(0, NEW.subarray(0, PAGE))]);
    expect(await holds(rig, 0, NEW.subarray(0, PAGE))).toBe(true);
  },
);

/** Stalls calls at random, and keeps those on the same bytes in order, as the cache does. */
function stallAtRandom(device: MemoryDevice, random: SeededRandom) {
  const pending = new Set<{ offset: number; end: number; done: Promise<unknown> }>();
  device.before = ({ kind, offset, length }) => {
    const earlier = kind === 'read' && offset === STALLING ? [] : [...pending];
    const waits = earlier.filter((call) => call.offset < offset + length && offset < call.end).map(({ done }) => done);
    if (offset === STALLING || random.chance(0.1)) waits.push(sleep(random.below(offset === STALLING ? 30 : 5)));
    if (waits.length === 0) return undefined;
    const turn = Promise.all(waits).then(() => undefined);
    const call = { offset, end: offset + length, done: turn.then(() => nextTurn()).then(() => pending.delete(call)) };
    pending.add(call);
    return turn;
  };
}

const WAYS_TO_LEAVE = {
  'closes its socket': ({ socket }: Wire) => socket.destroy(),
  'closes it late': ({ socket }: Wire) => setTimeout(() => socket.destroy(), 4),
  'closes its half': ({ socket }: Wire) => socket.end(),
  'says goodbye': ({ socket }: Wire) => socket.end(requestFrame({ command: COMMAND.disconnect })),
  'stays silent': () => undefined,
};

it.each([1, 2, 3])('clients that leave at random undo no acknowledged write (seed %d)', async (seed) => {
  const rig = await Rig.start({ limits: { requestsInFlight: 4 } });
  const random = new SeededRandom(seed);
  const [sibling, model] = [await rig.client(), Buffer.alloc(3 * MIB)];
  stallAtRandom(rig.device, new SeededRandom(seed));

  function changeWithin(start: number, end: number) {
    const length = random.between(1, Math.min(end - start, random.pick([9, PAGE, 40_000, 300_000, 3 * MIB])));
    const offset = random.between(start, end - length);
    const command = random.pick([COMMAND.write, COMMAND.write, COMMAND.trim, COMMAND.zero]);
    const data = command === COMMAND.write ? noise(length, random.uint32()) : Buffer.alloc(length);
    return {
      fields: { command, offset, length },
      data,
      payload: data.subarray(0, command === COMMAND.write ? length : 0),
    };
  }

  for (let round = 0; round < 25; round++) {
    const [old, way] = [await rig.transmitting(), random.pick(Object.keys(WAYS_TO_LEAVE))];
    const cut = random.pick([100_000, MIB]);
    const abandoned = [changeWithin(0, cut), changeWithin(cut, model.length)];
    const frames = abandoned.flatMap(({ fields, payload }) => [requestFrame(fields), payload]);
    const replies = old.rest();
    await new Promise((resolve) =>
      old.socket.write(Buffer.concat([stalledReads(random.below(9)), ...frames]), resolve),
    );
    WAYS_TO_LEAVE[way](old);
    for (let turns = 0; turns < 2; turns++) await nextTurn();

    const client = random.chance(0.5) ? sibling : await rig.client();
    const newer = abandoned.map(({ fields: { offset, length } }) => changeWithin(offset, offset + length));
    await Promise.all(newer.map(({ fields, payload }) => client.request(fields, payload)));
    if (client !== sibling) await client.close();
    if (way === 'stays silent') WAYS_TO_LEAVE['says goodbye'](old);
    await replies;
    await until(() => rig.server.stats.connectionsOpen === 1);

    const found = await sibling.read(0, model.length);
    for (const { fields, data } of abandoned) {
      // A client that could still read its replies has had all of its changes. Any other may have had some.
      const isWhole = ['stays silent', 'says goodbye'].includes(way);
      model.set(isWhole ? data : found.subarray(fields.offset, fields.offset + fields.length), fields.offset);
    }
    for (const { fields, data } of newer) model.set(data, fields.offset);
    expect({ round, way, isRight: found.equals(model) }).toEqual({ round, way, isRight: true });
  }
});
