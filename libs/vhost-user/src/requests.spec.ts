import { afterEach, beforeEach, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { Message } from './protocol.js';
import { u32 } from './testing/front-end.js';
import { rangesOf, Type } from './testing/guest-ring.js';
import { cleanUp, noise, Rig, until } from './testing/rig.js';

const MIB = 2 ** 20;
const DISK_BYTES = 2 ** 33;
const coded = (code) => Object.assign(new Error(`It is ${code}`), { code });

let rig: Rig;
beforeEach(() => void (rig = new Rig()));
afterEach(cleanUp);

it.each([
  { hasEventIndexes: true, hasInflight: true },
  { hasEventIndexes: false, hasInflight: false },
])('agrees with a model however requests are split, on a device that dawdles: %j', async (options) => {
  const random = new SeededRandom(1);
  // The indexes wrap, and the buffers go round both regions several times.
  const { front, device } = await rig.guest({ ...options, queueCount: 3, firstIndex: 65_500, ramBytes: MIB / 2 });
  device.before = () =>
    random.chance(0.3) ? new Promise((resolve) => setTimeout(resolve, random.below(2))) : undefined;
  const areaBytes = 64 * 512;
  async function work(ring, area) {
    const model = Buffer.alloc(areaBytes);
    for (let round = 0; round < 60; round++) {
      const start = 512 * random.below(64);
      const length = 512 * random.between(1, 64 - start / 512);
      const offset = 2 ** 32 + (area - 2) * areaBytes + start;
      const split = (left) => random.between(1, random.chance(0.5) ? left : 4 * left);
      const shape = { offset, split, isIndirect: random.chance(0.5) };
      if (random.chance(0.4)) {
        const data = noise(random.uint32(), length);
        model.set(data, start);
        expect((await ring.succeed({ ...shape, type: Type.write, data })).writtenBytes).toBe(1);
      } else if (random.chance(0.2)) {
        model.fill(0, start, start + length);
        await ring.succeed({ ...shape, type: random.pick([Type.trim, Type.zero]), data: rangesOf([offset, length]) });
      } else {
        const { data, writtenBytes } = await ring.succeed({ ...shape, type: Type.read, outputBytes: length });
        expect([data.equals(model.subarray(start, start + length)), writtenBytes]).toEqual([true, length + 1]);
      }
    }
  }
  await Promise.all(Array.from({ length: 9 }, (_, area) => work(front.rings[area % 3], area)));
  expect(rig.server.stats.bytesInFlight).toBe(0);
});

it('gives a write of up to 512 pages to the device whole, and a longer one in pieces', async () => {
  const { ring, device } = await rig.guest({ ramBytes: 16 * MIB });
  const data = noise(1, 5 * MIB);
  await ring.write(4096, data.subarray(0, 2 * MIB));
  await ring.write(512, data);
  expect(device.calls.map(({ length }) => length)).toEqual([2 * MIB, 2 * MIB - 512, 2 * MIB, MIB + 512]);
  expect((await ring.read(512, data.length)).equals(data)).toBe(true);
  expect(rig.server.stats).toMatchObject({
    bytesRead: 5 * MIB,
    bytesWritten: 7 * MIB,
    requests: { read: 1, write: 2 },
  });
});

it.each([4096, MIB])('shows the device a private copy of a write of %i bytes', async (length) => {
  const { ring, device } = await rig.guest();
  const write = device.write.bind(device);
  device.write = (offset, data) => (answer.input.fill(0), write(offset, data));
  const answer = ring.submit({ type: Type.write, data: noise(1, length) });
  await answer;
  expect((await ring.read(0, length)).equals(noise(1, length))).toBe(true);
});

it('describes the disk, and names it', async () => {
  const { front, ring } = await rig.guest();
  const configAt = async (offset, size) =>
    (await front.ask(Message.getConfig, Buffer.concat([u32(offset, size, 0), Buffer.alloc(size)]))).payload.subarray(
      12,
    );
  expect((await configAt(0, 60)).readBigUInt64LE()).toBe(BigInt(DISK_BYTES / 512));
  expect((await configAt(34, 2)).readUInt16LE()).toBe(64);
  expect(await configAt(250, 10)).toHaveLength(0);
  expect(String((await ring.succeed({ type: Type.id, outputBytes: 20 })).data)).toBe('disk0'.padEnd(20, '\0'));
});

it('keeps the room of zeros unless they may be unmapped, and takes several ranges at once', async () => {
  const { ring, device } = await rig.guest();
  await ring.succeed({ type: Type.trim, data: rangesOf([0, 4096], [8192, 0], [2 ** 32, 512]) });
  await ring.succeed({ type: Type.zero, data: rangesOf([512, 512, 1]) });
  await ring.succeed({ type: Type.zero, data: rangesOf([1024, 512, 0]) });
  expect(device.calls.map(({ offset, length, keepAllocated }) => [offset, length, keepAllocated]).sort()).toEqual([
    [0, 4096, false],
    [1024, 512, true],
    [2 ** 32, 512, false],
    [512, 512, false],
  ]);
});

it.each([
  [true, ['write', 'flush']],
  [false, ['write', 'flush', 'flush']],
])('makes each write durable only for a guest that sends no flushes (it does: %s)', async (hasFlush, kinds) => {
  const { ring, device } = await rig.guest({ hasFlush });
  await ring.write(0, noise(1, 512));
  await ring.succeed({ type: Type.flush });
  expect(device.calls.map(({ kind }) => kind)).toEqual(kinds);
});

it.each([
  ['a read past the end', { type: Type.read, offset: DISK_BYTES - 512, outputBytes: 1024 }, 1],
  ['a sector that overflows', { type: Type.write, offset: 2 ** 72, data: Buffer.alloc(512) }, 1],
  ['part of a sector', { type: Type.write, data: Buffer.alloc(100) }, 1],
  ['a write whose data is writable', { type: Type.write, outputBytes: 512 }, 1],
  ['a read whose data is not', { type: Type.read, data: Buffer.alloc(512) }, 1],
  ['one bad range among good ones', { type: Type.trim, data: rangesOf([0, 512], [DISK_BYTES, 512], [512, 512]) }, 1],
  ['too many ranges', { type: Type.trim, data: rangesOf(...Array(33).fill([0, 512])) }, 1],
  ['a trim that asks to unmap', { type: Type.trim, data: rangesOf([0, 512, 1]) }, 2],
  ['an unknown flag', { type: Type.zero, data: rangesOf([0, 512, 2]) }, 2],
  ['an unknown type', { type: 99 }, 2],
])('answers %s with an error, and goes on', async (_, order, status) => {
  const { ring, device } = await rig.guest();
  expect(await ring.submit(order)).toMatchObject({ status, writtenBytes: 1 });
  expect(device.calls).toEqual([]);
  expect(await ring.read(0, 512)).toEqual(Buffer.alloc(512));
});

it.each([
  [
    'throws',
    () => {
      throw coded('EIO');
    },
  ],
  ['rejects', () => Promise.reject(coded('EIO'))],
])("gives an error, and nobody's bytes, when the device %s", async (_, failure) => {
  const { ring, device } = await rig.guest();
  await ring.write(0, noise(1, 4096));
  device.before = failure;
  const answer = await ring.submit({ type: Type.read, outputBytes: 4096 });
  expect(answer).toEqual({ status: 1, data: Buffer.alloc(4096, 0xee), writtenBytes: 1 });
  expect(rig.lines.at(-1)).toMatchObject({ message: 'A device failed a vhost-user request', error: 'It is EIO' });
  expect(rig.server.stats.errors.read).toBe(1);
});

it('holds a request while the device is busy', async () => {
  const { ring, device } = await rig.guest();
  device.before = () => {
    if (device.calls.length <= 2) throw coded('EAGAIN');
  };
  await ring.write(0, noise(1, 4096));
  expect(await ring.read(0, 4096)).toEqual(noise(1, 4096));
});

it('leaves a request unanswered when the device closes, and runs it on the next connection', async () => {
  const { front, ring, device, path } = await rig.guest();
  device.before = () => Promise.reject(coded('ESHUTDOWN'));
  const write = ring.write(0, noise(1, 512));
  await front.untilDropped();
  device.before = () => undefined;
  await front.connect(path);
  await write;
  expect(await ring.read(0, 512)).toEqual(noise(1, 512));
});

it('takes no more requests while 16 MiB of them wait, on any queue, and serves another guest meanwhile', async () => {
  const { front, device } = await rig.guest({ ramBytes: 32 * MIB, queueCount: 2 });
  const release = device.hold();
  const reads = Array.from({ length: 80 }, (_, index) => front.rings[index % 2].read(0, MIB / 4));
  await until(() => device.calls.length >= 64);
  await (await rig.guest()).ring.read(0, 512);
  expect([device.calls.length, rig.server.stats.bytesInFlight]).toEqual([64, 16 * MIB]);
  release();
  await Promise.all(reads);
});

it("lets a guest's queues take turns, and other guests too", async () => {
  const [flood, other] = [await rig.guest({ queueCount: 2 }), await rig.guest()];
  const order = [];
  const note = (name) => () => {
    order.push(name);
    for (const endMs = performance.now() + 1; performance.now() < endMs;);
  };
  flood.device.before = ({ offset }) => note(offset === 0 ? 'flood' : 'sibling')();
  other.device.before = note('other');
  const reads = Array.from({ length: 40 }, () => flood.ring.read(0, 512));
  await Promise.all([...reads, flood.front.rings[1].read(512, 512), other.ring.read(0, 512)]);
  expect(order.slice(0, 6)).toEqual(expect.arrayContaining(['sibling', 'other']));
});
