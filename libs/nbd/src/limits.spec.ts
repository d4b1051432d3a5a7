import { describe, expect, it } from '@jest/globals';
import { NbdServer } from './index.js';
import { connect } from './testing/client.js';
import { KIB, MIB, noise, Rig, settled, until } from './testing/rig.js';
import { COMMAND, OPTION, REPLY, requestFrame, u32 } from './testing/wire.js';

const reads = (count: number, length: number) =>
  Buffer.concat(Array(count).fill(requestFrame({ command: COMMAND.read, length })));

describe('limits', () => {
  it.each([0, -1, 1.5, NaN, 2 ** 31])('cannot be %d', (handshakeTimeoutMs) => {
    expect(() => new NbdServer({ limits: { handshakeTimeoutMs } })).toThrow(
      'handshakeTimeoutMs must be a whole number',
    );
  });

  it('refuse one connection too many, until another leaves', async () => {
    const rig = await Rig.start({ limits: { connections: 2 } });
    const [first] = [await rig.client(), await rig.client()];
    await expect(rig.client()).rejects.toThrow('closed');
    await first.close();
    await until(() => rig.server.stats.connectionsOpen === 1);
    await rig.client();
    expect(rig.server.stats).toMatchObject({ connectionsOpen: 2, connectionsAccepted: 3, connectionsRefused: 1 });
  });

  it.each([false, true])('do not count clients that have left a hung device (TCP: %s)', async (tcp) => {
    const rig = await Rig.start({ tcp, limits: { connections: 2 } });
    const release = rig.device.hold();
    try {
      for (let count = 1; count <= 5; count++) {
        const wire = await rig.transmitting();
        wire.send(reads(1, 1));
        await until(() => rig.device.calls.length === count);
        wire.socket.destroy();
        await settled(() => rig.server.stats.connectionsOpen);
      }
      expect(await (await connect(rig.address, 'other')).read(0, 1)).toHaveLength(1);
    } finally {
      release();
    }
  });

  it('end a slow handshake, but not an idle connection', async () => {
    const rig = await Rig.start({ limits: { handshakeTimeoutMs: 700 } });
    const idle = await rig.transmitting();
    expect(await (await rig.greeted()).rest()).toHaveLength(0);
    idle.send(reads(1, 1));
    expect(await idle.receive(17)).toHaveLength(17);
  });

  it('refuse a huge option from its header alone', async () => {
    const wire = await (await Rig.start()).greeted();
    wire.send(Buffer.from('IHAVEOPT'), u32(OPTION.go), u32(0xffffffff));
    expect(await wire.optionReplies()).toMatchObject([{ type: REPLY.tooBig }]);
    expect(await wire.rest()).toHaveLength(0);
  });

  it('end a handshake with too many options', async () => {
    const wire = await (await Rig.start({ limits: { optionCount: 2 } })).greeted();
    for (const type of [REPLY.ack, REPLY.ack, REPLY.tooBig])
      expect(await wire.option(OPTION.structured)).toMatchObject([{ type }]);
    expect(await wire.rest()).toHaveLength(0);
  });

  it.each([
    [{ requestsInFlight: 5 }, 5],
    [{ connectionBytesInFlight: 350 * KIB }, 3],
    [{ serverBytesInFlight: 450 * KIB }, 4],
    [{ connectionBytesInFlight: 1, serverBytesInFlight: 1 }, 1],
  ])('of %j let %d requests wait for the device, and the rest follow', async (limits, count) => {
    const rig = await Rig.start({ limits });
    const client = await rig.client();
    const release = rig.device.hold();
    const writes = Array.from({ length: 20 }, () => client.write(0, noise(100 * KIB)));
    await until(() => rig.device.calls.length >= count);
    expect(await settled(() => rig.device.calls.length)).toBe(count);
    release();
    await Promise.all(writes);
  });

  it('let a large request through while the requests of a hung device hold all the memory', async () => {
    const rig = await Rig.start({ limits: { serverBytesInFlight: 2 * MIB } });
    const release = rig.device.hold();
    const hung = await rig.client();
    const writes = [0, 1, 2].map(() => hung.write(0, noise(MIB)));
    await until(() => rig.device.calls.length === 2);
    const others = [await connect(rig.address, 'other'), await connect(rig.address, 'other')];
    let served = 0;
    for (const client of [...others, ...others]) void client.write(0, noise(MIB)).then(() => served++);
    await until(() => served === 4).finally(release);
    expect(rig.device.calls.length).toBeLessThan(3);
    await Promise.all(writes);
  });

  it('never deadlock when large requests compete for less memory than one needs', async () => {
    const rig = await Rig.start({ limits: { serverBytesInFlight: 2 * MIB } });
    const lane = async (_: unknown, index: number) => {
      const client = await rig.client();
      const data = noise(3 * MIB, index);
      const offsets = [0, 1, 2].map((part) => (index * 3 + part) * data.length);
      await Promise.all(offsets.map((offset) => client.write(offset, data)));
      return (await Promise.all(offsets.map((offset) => client.read(offset, data.length)))).every((got) =>
        got.equals(data),
      );
    };
    expect(await Promise.all(Array.from({ length: 5 }, lane))).toEqual(Array(5).fill(true));
  });
});

describe('an ill-behaved client', () => {
  it.each([
    [4 * KIB, 5000, MIB],
    [256 * KIB, 200, MIB],
    [8 * MIB, 12, 41 * MIB],
  ])('that never reads %d-byte replies costs bounded memory, and loses none', async (length, count, mostBytes) => {
    const rig = await Rig.start();
    const wire = await rig.transmitting();
    wire.send(reads(count, length));
    await until(() => rig.server.stats.bytesInFlight > 0);
    await settled(() => rig.device.calls.length);
    expect(rig.server.stats.requests.read).toBeLessThan(count / 2);
    expect(rig.server.stats.bytesInFlight).toBeLessThan(mostBytes);
    await (await rig.client()).read(0, MIB);
    let whole = 0;
    while (whole < count && (await wire.receive(16 + length)).readUInt32BE() === 0x67446698) whole++;
    expect(whole).toBe(count);
  });

  it.each([
    [{}, 9 * MIB],
    [{ serverBytesReadAhead: MIB }, 2 * MIB],
  ])('that sends without end is read ahead only so far (%j)', async (limits, mostBytes) => {
    const rig = await Rig.start({ limits: { ...limits, requestsInFlight: 1 } });
    const release = rig.device.hold();
    const { socket } = await rig.transmitting();
    const batch = reads(2000, 1);
    let sentBytes = 0;
    const send = (error?: unknown) => error || ((sentBytes += batch.length), socket.write(batch, send));
    send();
    await settled(() => (sentBytes > 20 * MIB ? 0 : sentBytes));
    socket.destroy();
    release();
    expect(sentBytes).toBeLessThan(mostBytes);
  });

  it('cannot starve small requests, and frees its memory when it leaves', async () => {
    const rig = await Rig.start({ limits: { serverBytesInFlight: 8 * MIB } });
    const stalled = await rig.transmitting();
    stalled.send(requestFrame({ command: COMMAND.write, length: 8 * MIB }), noise(100));
    await until(() => rig.server.stats.bytesInFlight === 8 * MIB);
    const large = (await rig.client()).read(0, MIB);

    const client = await rig.client();
    await Promise.all(
      [1, 4 * KIB, 256 * KIB].flatMap((length) => [client.write(0, noise(length)), client.read(0, length)]),
    );
    expect(rig.server.stats.requests.read).toBe(3);
    stalled.socket.destroy();
    expect(await large).toHaveLength(MIB);
  });

  it.each([COMMAND.read, COMMAND.write])(
    'that stalls in command %d is dropped once others need the memory',
    async (command) => {
      const rig = await Rig.start({ limits: { serverBytesInFlight: 8 * MIB, stallTimeoutMs: 1 } });
      const client = await rig.client();
      (await rig.transmitting()).send(requestFrame({ command, length: 8 * MIB }));
      await until(() => rig.server.stats.bytesInFlight > 0);
      await settled(() => rig.server.stats.bytesInFlight);
      expect(rig.server.stats.connectionsOpen).toBe(2);
      await client.read(0, 4 * MIB);
      expect(rig.logged('Dropped an NBD client')).toMatchObject([{ reason: expect.stringContaining('stalled') }]);
    },
  );

  it('with a deep queue takes turns with the others', async () => {
    const rig = await Rig.start();
    const [busy, other] = [await rig.transmitting(), await rig.transmitting()];
    rig.device.before = () => {
      if (rig.device.calls.length === 1) other.send(requestFrame({ command: COMMAND.flush }));
      for (const endMs = performance.now() + 0.1; performance.now() < endMs;);
      return undefined;
    };
    busy.send(reads(1000, 1));
    await busy.receive(17 * 1000);
    expect(rig.device.calls.slice(0, 20).map(({ kind }) => kind)).toContain('flush');
  });
});
