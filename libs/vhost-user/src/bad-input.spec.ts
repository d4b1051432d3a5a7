import { closeSync, ftruncateSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { Message } from './protocol.js';
import { frame, u32, u64 } from './testing/front-end.js';
import { GUEST_BASE, INDIRECT, NEXT, WRITABLE } from './testing/guest-ring.js';
import { newMemfd } from './testing/host-calls.js';
import { cleanUp, frontEnd, holdings, noise, Rig, until } from './testing/rig.js';

const RAM_BYTES = 8 * 2 ** 20;
const FREE = 2 ** 20;
const AT = GUEST_BASE + FREE;
const page = noise(1, 4096);

let rig: Rig;
beforeEach(() => void (rig = new Rig()));
afterEach(cleanUp);

it('stops a queue whose ring is broken, says why, and serves it again after a reboot', async () => {
  const status = [AT, 1, WRITABLE];
  // prettier-ignore
  const faults = [
    [/outside the guest's memory/, [[GUEST_BASE + RAM_BYTES - 8, 16, NEXT, 1], status]],
    [/outside the guest's memory/, [[2n ** 64n - 8n, 16, NEXT, 1], status]],
    [/outside the guest's memory/, [[AT, 16, NEXT, 1], [AT, 2 ** 32 - 1, WRITABLE]]],
    [/outside its table/, [[AT, 16, NEXT, 128]]],
    [/outside its table/, [], { head: 128 }],
    [/outside its table/, [[AT, 0, INDIRECT]]],
    [/loops/, [[AT, 16, NEXT, 1], [AT, 0, NEXT, 1]]],
    [/follows a writable/, [[AT, 1, WRITABLE | NEXT, 1], [AT, 16, 0]]],
    [/no room for its header or its status/, [[AT, 15, NEXT, 1], status]],
    [/no room for its header or its status/, [[AT, 16, 0]]],
    [/bad length/, [[AT, 24, INDIRECT]]],
    [/bad length/, [[AT, 2 ** 20, INDIRECT]]],
    [/not the last/, [[AT, 16, INDIRECT | NEXT, 1], status]],
    [/not the last/, [[GUEST_BASE, 16, INDIRECT]]],
    [/more requests than it has entries/, [], { count: 129 }],
  ];
  const bystander = await rig.guest();
  await Promise.all(
    faults.map(async ([reason, descriptors, { head = 0, count = 1 } = {}]) => {
      const { front, ring, device, path } = await rig.guest();
      descriptors.forEach((descriptor, index) => ring.putDescriptor(ring.table, index, ...descriptor));
      ring.offer(head, count);
      await until(() => ring.hasSignalledError());
      expect(rig.lines.findLast((line) => path.endsWith(`/${line.device}`)).reason).toMatch(reason);
      expect([device.calls, ring.answeredIndex]).toEqual([[], 0]);
      await bystander.ring.write(0, page);
      await front.stop();
      front.reboot();
      await (await front.start()).ring.write(0, page);
    }),
  );
  expect(rig.server.stats.brokenQueues).toBe(0);
});

describe('a front end', () => {
  const region = (guestAddress, sizeBytes, fileOffset = 0) => u64(0, guestAddress, sizeBytes, 0, fileOffset);
  const inflight = (queueCount, ringSize, sizeBytes = 4096) => u64(sizeBytes, 0, queueCount + ringSize * 2 ** 16);

  // prettier-ignore
  it.each([
    [/version 1/, frame(Message.getFeatures, undefined, 2)],
    [/message of 70000 bytes/, u32(Message.setFeatures, 1, 70_000)],
    [/message 99/, frame(99), 3],
    [/too short/, frame(Message.setFeatures, u32(0))],
    [/not offered: 0x400000000/, frame(Message.setFeatures, u64(2 ** 34))],
    [/queue 64, and there are 64/, frame(Message.setRingSize, u32(64, 128))],
    [/size is 100/, frame(Message.setRingSize, u32(0, 100))],
    [/size is 65536/, frame(Message.setRingSize, u32(0, 65_536))],
    [/polled without end/, frame(Message.setRingKick, u64(0x100))],
    [/came with 0/, frame(Message.setRingCall, u64(0))],
    [/came with 2/, frame(Message.setRingCall, u64(0)), 2],
    [/not an eventfd/, frame(Message.setRingKick, u64(0)), 1],
    [/more descriptors/, frame(Message.setOwner), 9],
    [/2 regions of memory with 1 descriptors/, frame(Message.setMemoryTable, u64(2)), 1],
    [/overlap/, frame(Message.addRegion, region(GUEST_BASE - 4096, 8192)), 1],
    [/empty/, frame(Message.addRegion, region(0, 0)), 1],
    [/above 2\^53/, frame(Message.addRegion, region(0, 8192, 2n ** 64n - 4096n)), 1],
    [/beyond the end of its file/, frame(Message.addRegion, region(0, 8192, RAM_BYTES - 4096)), 1],
    [/4 TiB/, frame(Message.addRegion, region(2 ** 43, 2 ** 42)), 1],
    [/had not added/, frame(Message.removeRegion, region(0, 4096)), 1],
    [/65535 queues/, frame(Message.getInflight, inflight(65_535, 128))],
    [/too small/, frame(Message.setInflight, inflight(64, 1024)), 1],
  ].map(([reason, bytes, descriptorCount = 0]) => [reason, bytes, descriptorCount]))('is dropped, and leaves nothing behind: %s', async (reason, bytes, descriptorCount) => {
    const { path } = await rig.disk();
    const front = frontEnd({ hasInflight: false });
    await until(() => holdings().mappings === 1);
    const before = holdings();
    await front.connect(path);
    front.send(bytes, Array(descriptorCount).fill(front.ramFile));
    await front.untilDropped();
    front.hangUp();
    expect(rig.reasons).toEqual([expect.stringMatching(reason)]);
    await until(() => holdings().mappings === 1);
    expect(holdings()).toEqual(before);
  });

  it('may send a message a byte at a time', async () => {
    const { front, ring } = await rig.guest();
    for (const byte of frame(Message.getRingBase, u32(0, 0))) {
      await ring.read(0, 512);
      front.send(Buffer.of(byte));
    }
    expect((await front.reply(Message.getRingBase)).payload).toEqual(u32(0, 20));
  });

  it('is dropped if it never reads its replies', async () => {
    const { front } = await rig.guest();
    front.send(Buffer.concat(Array(5000).fill(frame(Message.getFeatures))));
    await until(() => rig.reasons.length > 0);
    expect(rig.reasons).toEqual(['it does not read its replies']);
  });

  it('is dropped if its inflight region has a format from the future', async () => {
    const { front, path } = await rig.guest();
    writeSync(front.inflight.descriptor, u32(2), 0, 4, 0);
    await expect(front.connect(path)).rejects.toThrow('hung up');
    expect(rig.reasons).toEqual([expect.stringContaining('has format 2')]);
  });
});

describe("a guest's memory", () => {
  function plainFile() {
    const descriptor = openSync(join(rig.folder, 'ram'), 'w+');
    ftruncateSync(descriptor, RAM_BYTES);
    return descriptor;
  }

  it('is sealed against truncation if it can be', async () => {
    const { front, ring } = await rig.guest();
    expect(() => ftruncateSync(front.ramFile, 0)).toThrow('EPERM');
    expect(() => ftruncateSync(front.inflight.descriptor, 0)).toThrow('EPERM');
    await ring.write(0, page);
  });

  it.each([
    ['a plain file', plainFile],
    ['a memfd that takes no seals', () => newMemfd(RAM_BYTES, { allowsSeals: false })],
  ])('is refused in %s, unless that is allowed', async (_, makeFile) => {
    const front = frontEnd({ ramFile: makeFile() });
    await expect(front.connect((await rig.disk()).path)).rejects.toThrow('hung up');
    expect(rig.reasons).toEqual([expect.stringMatching(/could be truncated.*allowUnsafeMemory/)]);
    await front.connect((await rig.disk({ allowUnsafeMemory: true })).path);
    await front.ring.write(0, page);
  });

  it('may have any size', async () => {
    const { front, ring } = await rig.guest();
    const sizeBytes = 2 ** 36;
    const file = newMemfd(sizeBytes);
    await front.tell(Message.addRegion, u64(0, 2 ** 40, sizeBytes, 0, 0), [file]);
    // A read of sector 0, whose header is zeros at the far end of the new region.
    ring.ignoreAnswers();
    ring.putDescriptor(ring.table, 0, 2 ** 40 + sizeBytes - 16, 16, NEXT, 1);
    ring.putDescriptor(ring.table, 1, AT, 513, WRITABLE);
    front.ram.bytes.fill(7, FREE, FREE + 513);
    ring.offer(0);
    await until(() => ring.answeredIndex === 1);
    expect(front.ram.bytes.subarray(FREE, FREE + 513)).toEqual(Buffer.alloc(513));
    closeSync(file);
  });
});
