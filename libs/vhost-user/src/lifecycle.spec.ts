import { readFileSync, statSync, writeSync } from 'node:fs';
import { afterEach, beforeEach, expect, it } from '@jest/globals';
import { MemoryDevice } from '#block-device/testing/memory-device';
import { Message } from './protocol.js';
import { frame, u32, u64 } from './testing/front-end.js';
import { Type } from './testing/guest-ring.js';
import { cleanUp, frontEnd, noise, Rig, until } from './testing/rig.js';

const page = noise(1, 4096);
const isFirstPage = ({ offset }) => offset === 0;

let rig: Rig;
beforeEach(() => void (rig = new Rig()));
afterEach(cleanUp);

it('answers hits past a slow read, and after a reconnection repeats that read alone', async () => {
  const { front, ring, device, path } = await rig.guest({ ringSize: 8 });
  await ring.write(0, page);
  device.hold(isFirstPage);
  const slow = ring.read(0, 4096);
  // So many that the slow one's place in the ring is overwritten.
  for (let round = 0; round < 20; round++) await ring.read(4096, 512);
  front.hangUp();
  const later = ring.read(8192, 512);
  device.before = () => undefined;
  device.calls.length = 0;
  await front.connect(path);
  expect([await slow, await later]).toEqual([page, Buffer.alloc(512)]);
  expect(device.calls.map(({ offset }) => offset)).toEqual([0, 8192]);
});

it('answers in the order of the ring where there is no inflight region, and so repeats all that is unanswered', async () => {
  const { front, ring, device, path } = await rig.guest({ hasInflight: false });
  device.hold(isFirstPage);
  const requests = [ring.write(0, page), ring.write(4096, page), ring.read(8192, 512)];
  await until(() => device.calls.length === 3);
  expect(ring.answeredIndex).toBe(0);
  front.hangUp();
  device.before = () => undefined;
  await front.connect(path);
  await Promise.all(requests);
  expect(await ring.read(0, 8192)).toEqual(Buffer.concat([page, page]));
});

// The fixture has marks on heads 0 and 3, and was left while head 3 was being answered at used index 7.
it.each([
  ['had not got', 7, [0, 4096, 8192]],
  ['had got', 8, [0, 8192]],
])('takes up an inflight region of version 1, whose last answer the guest %s', async (_, usedIndex, offsets) => {
  const { path, device } = await rig.disk();
  const front = frontEnd({ ringSize: 16, firstIndex: 7 });
  await front.open(path).negotiate();
  front.inflight = await front.ask(Message.getInflight, u64(0, 0, 1 + 16 * 2 ** 16));
  const fixture = readFileSync(new URL('../../../test/fixtures/v1/inflight-region', import.meta.url));
  writeSync(front.inflight.descriptor, fixture, 0, fixture.length, 0);
  const { ring, ram } = front;
  const reads = [0, 4096, 8192].map((offset) => ring.submit({ type: Type.read, offset, outputBytes: 512 }));
  if (usedIndex === 8) {
    ram.bytes.set(u32(reads[1].head, 513), ring.used + 4 + 8 * 7);
    ram.bytes.writeUInt16LE(8, ring.used + 2);
  }
  await front.start();
  await Promise.all(reads);
  expect(device.calls.map(({ offset }) => offset).sort()).toEqual(offsets);
  expect(await front.stop()).toEqual([10]);
});

it('stops a ring only once its requests are answered, and then leaves it alone until it starts again', async () => {
  const { front, ring, device } = await rig.guest();
  const release = device.hold();
  const write = ring.write(0, page);
  await until(() => device.calls.length === 1);
  const stopped = front.stop().then((bases) => [bases, ring.answeredIndex]);
  await (await rig.guest()).ring.read(0, 512);
  const read = ring.read(0, 4096);
  release();
  expect(await stopped).toEqual([[1], 1]);
  await write;
  await front.ask(Message.getFeatures);
  expect(device.calls).toHaveLength(1);
  await front.start();
  expect(await read).toEqual(page);
});

it("follows a guest's reboot, with other features and rings", async () => {
  const { front } = await rig.guest({ hasEventIndexes: false, queueCount: 2 });
  await front.rings[1].write(0, page);
  expect((await front.stop())[1]).toBe(1);
  Object.assign(front.options, { hasEventIndexes: true, ringSize: 16, queueCount: 1 });
  front.reboot();
  await front.start();
  for (let round = 0; round < 20; round++) expect(await front.ring.read(0, 4096)).toEqual(page);
});

it('finishes a read whose memory was mapped anew, or was away, while it waited', async () => {
  const { front, ring, device } = await rig.guest();
  await ring.write(0, page);
  const region = Buffer.concat([u64(0), front.regions[0]]);
  const release = device.hold();
  const read = ring.read(0, 4096);
  await until(() => device.calls.length === 2);
  await front.sendMemoryTable();
  await front.tell(Message.removeRegion, region);
  release();
  const later = ring.read(0, 512);
  await until(() => rig.server.stats.brokenQueues === 1);
  await front.tell(Message.addRegion, region, [front.ramFile]);
  expect([await read, await later]).toEqual([page, page.subarray(0, 512)]);
  expect(rig.server.stats.brokenQueues).toBe(0);
});

it('lets go of a front end that leaves while it waits for a hung store', async () => {
  const { front, ring, device } = await rig.guest();
  device.hold();
  void ring.read(0, 512);
  await until(() => device.calls.length === 1);
  front.send(frame(Message.getRingBase, u32(0, 0)));
  await (await rig.guest()).ring.read(0, 512);
  front.hangUp();
  await until(() => rig.server.stats.connectionsOpen === 1);
  expect(rig.server.stats.bytesInFlight).toBe(0);
});

it('never lets the write of a guest that has left land after that of the next', async () => {
  const { front, ring, device, path } = await rig.guest();
  let isBusy = true;
  device.before = () => {
    if (isBusy) throw Object.assign(new Error('Busy'), { code: 'EAGAIN' });
  };
  void ring.write(0, noise(2, 4096));
  await until(() => device.calls.length > 0);
  front.hangUp();
  isBusy = false;
  const next = await frontEnd().connect(path);
  await next.ring.write(0, page);
  // Longer than the pause between two tries.
  await new Promise((resolve) => setTimeout(resolve, 120));
  expect(await next.ring.read(0, 4096)).toEqual(page);
});

it('gives a socket to one front end at a time', async () => {
  const { ring, path } = await rig.guest();
  await frontEnd().open(path).untilDropped();
  expect(rig.server.stats).toMatchObject({ connectionsOpen: 1, connectionsRefused: 1 });
  await ring.write(0, page);
  expect(statSync(path).mode & 0o777).toBe(0o600);
});

it('serves a front end that has overlooked a restart, and agrees on nothing anew', async () => {
  const { front, path } = await rig.guest();
  await front.stop();
  const write = front.ring.write(0, page);
  await front.open(path).start();
  await write;
});

it.each([
  ['QEMU', Message.getFeatures, 0x1229],
  ['the others', Message.setOwner, 0x9229],
])('offers changes of single regions to all but QEMU: %s', async (_, firstMessage, features) => {
  const front = frontEnd().open((await rig.disk()).path);
  front.send(frame(firstMessage));
  if (firstMessage === Message.getFeatures) await front.reply(firstMessage);
  expect((await front.ask(Message.getProtocolFeatures)).payload).toEqual(u64(features));
});

it('keeps a front end waiting while its device refuses clients', async () => {
  const device = new MemoryDevice(4096);
  let tries = 0;
  const open = () => {
    if (++tries < 3) throw new Error('It is being reset');
    return { device, order: device.order, close: () => undefined };
  };
  const front = await frontEnd().connect((await rig.disk({ open })).path);
  await front.ring.write(0, page);
  expect(rig.reasons).toEqual(['It is being reset']);
});

it('offers as many queues as it has descriptors for', async () => {
  const front = frontEnd().open((await rig.disk({ maxDescriptors: 12 })).path);
  expect((await front.ask(Message.getQueueCount)).payload).toEqual(u64(3));
});
