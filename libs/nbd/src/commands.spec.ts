import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { connect } from './testing/client.js';
import { GIB, KIB, MIB, noise, Rig, settled, until } from './testing/rig.js';
import { COMMAND, FLAG, type RequestFields, requestFrame, u32, u64 } from './testing/wire.js';

const END = 16 * GIB;
const failure = (code?: string) => Object.assign(new Error('/secret/path is broken'), { code });

describe.each([
  { structured: true, tcp: false },
  { structured: false, tcp: true },
])('commands with %j', ({ structured, tcp }) => {
  async function start() {
    const rig = await Rig.start({ tcp });
    return { rig, device: rig.device, client: await rig.client({ structured }) };
  }

  it.each([
    [0, 1],
    [4095, 2],
    [2 * GIB + 5, 32 * KIB],
    [4 * GIB - 100, 256 * KIB],
    [9 * GIB + 1, 256 * KIB + 1],
    [END - 32 * MIB, 32 * MIB],
  ])('stores and loads at %d, %d bytes, across connections', async (offset, length) => {
    const { rig, client } = await start();
    const data = noise(length);
    await client.write(offset, data);
    expect(rig.device.calls[0].offset).toBe(offset);
    expect(Buffer.compare(await (await rig.client({ structured })).read(offset, length), data)).toBe(0);
    expect(rig.server.stats).toMatchObject({
      bytesRead: length,
      bytesWritten: length,
      requests: { read: 1, write: 1 },
    });
  });

  it.each<[string, RequestFields, string]>([
    ['a read past the end', { command: COMMAND.read, offset: END - 1, length: 2 }, 'EINVAL'],
    ['a read that wraps around', { command: COMMAND.read, offset: 2n ** 64n - 1n, length: 2 }, 'EINVAL'],
    ['a huge read', { command: COMMAND.read, length: 2 ** 32 - 1 }, structured ? 'EOVERFLOW' : 'EINVAL'],
    ['a write past the end', { command: COMMAND.write, offset: END - 1, length: 2 }, 'ENOSPC'],
    ['a write at 2^63', { command: COMMAND.write, offset: 2n ** 63n, length: 2 }, 'ENOSPC'],
    ['a write that is too long', { command: COMMAND.write, length: 32 * MIB + 1 }, 'EINVAL'],
    ['a write with a misplaced flag', { command: COMMAND.write, length: 28, flags: FLAG.noHole }, 'EINVAL'],
    ['zeroes past the end', { command: COMMAND.zero, offset: END - 1, length: 2 }, 'ENOSPC'],
    ['a trim past the end', { command: COMMAND.trim, offset: END - 1, length: 2 }, 'EINVAL'],
    ['a cache past the end', { command: COMMAND.cache, offset: END, length: 1 }, 'EINVAL'],
    ['a block status past the end', { command: COMMAND.blockStatus, offset: END, length: 1 }, 'EINVAL'],
    ['an empty block status', { command: COMMAND.blockStatus }, 'EINVAL'],
    ['a flush with a range', { command: COMMAND.flush, length: 1 }, 'EINVAL'],
    ['an unknown flag', { command: COMMAND.read, length: 1, flags: 0x8000 }, 'EINVAL'],
    ['an unknown command', { command: 0xffff, length: 1 }, 'EINVAL'],
  ])('refuses %s, changes nothing and goes on', async (_, fields, code) => {
    const { rig, client } = await start();
    const payload = Buffer.alloc(fields.command === COMMAND.write ? (fields.length ?? 0) : 0);
    await expect(client.request(fields, payload)).rejects.toMatchObject({ code });
    expect(rig.device.calls).toEqual([]);
    expect(Object.values(rig.server.stats.errors).filter(Boolean)).toEqual([1]);
    expect(await client.read(0, 5)).toHaveLength(5);
  });

  it('answers empty requests and cache hints without the device', async () => {
    const { device, client } = await start();
    for (const command of [COMMAND.read, COMMAND.write, COMMAND.trim, COMMAND.zero]) await client.request({ command });
    await client.request({ command: COMMAND.cache, length: GIB, flags: FLAG.fua });
    expect(device.calls).toEqual([]);
  });

  it.each([
    ['ENOSPC', 'ENOSPC'],
    ['EPERM', 'EPERM'],
    ['EINVAL', 'EINVAL'],
    ['EBADF', 'EIO'],
    [undefined, 'EIO'],
  ])('reports a device error %s as %s, with no data and no detail', async (thrown, code) => {
    const { device, client } = await start();
    const throwing = () => {
      throw failure(thrown);
    };
    for (device.before of [throwing, () => Promise.reject(failure(thrown))]) {
      const calls = [1, 100 * KIB, 3 * MIB].flatMap((length) => [
        client.read(0, length),
        client.write(0, noise(length)),
      ]);
      for (const result of await Promise.allSettled([...calls, client.flush(), client.trim(0, 1), client.zero(0, 1)])) {
        expect(result).toMatchObject({ reason: { code, message: expect.not.stringContaining('secret') } });
      }
    }
  });

  it('waits for a device that is too busy to take a call', async () => {
    const { device, client } = await start();
    const data = noise(3 * MIB);
    const whileBusy = async (request) => {
      let refusalsLeft = 2;
      device.before = () => {
        if (refusalsLeft-- > 0) throw failure('EAGAIN');
        return undefined;
      };
      return request();
    };
    for (const length of [1, 100 * KIB, 3 * MIB]) {
      await whileBusy(() => client.write(0, data.subarray(0, length)));
      expect(data.subarray(0, length).equals(await whileBusy(() => client.read(0, length)))).toBe(true);
      await whileBusy(() => client.trim(0, length));
      expect(Buffer.alloc(length).equals(await client.read(0, length))).toBe(true);
    }
  });

  it('fails a long read cleanly when only its last slice fails', async () => {
    const { device, client } = await start();
    device.before = ({ offset, length }) => (offset + length === MIB ? Promise.reject(failure()) : undefined);
    await expect(client.read(0, MIB)).rejects.toMatchObject({ code: 'EIO' });
    expect(await client.read(0, 7)).toHaveLength(7);
  });

  it('matches a model under overlapping calls to a device that delays and fails', async () => {
    const { rig, device } = await start();
    const random = new SeededRandom(7);
    const clients = [await rig.client({ structured }), await rig.client({ structured })];
    const dawdle = async () => {
      for (let turns = random.below(6); turns > 0; turns--) await nextTurn();
    };
    device.before = ({ offset }) => {
      if (offset >= 8 * GIB && random.chance(0.5)) throw failure();
      if (offset >= 8 * GIB) return dawdle().then(() => Promise.reject(failure()));
      return random.chance(0.3) ? dawdle() : undefined;
    };
    let mismatches = 0;
    const lane = async (_: unknown, index: number) => {
      const model = Buffer.alloc(4 * MIB);
      for (let step = 0; step < 60; step++) {
        const client = random.pick(clients);
        const length = random.between(1, random.pick([9, 5000, 5000, 5000, 40_000, 40_000, 300_000, 3 * MIB]));
        const start = random.below(model.length - length);
        const offset = index * model.length + start;
        const range = model.subarray(start, start + length);
        const action = random.below(8);
        if (action < 3) await client.write(offset, range.fill(noise(Math.min(length, 251), random.uint32())));
        else if (action < 4) await client.zero(offset, range.fill(0).length);
        else if (action < 5)
          await client.read(8 * GIB, length).then(
            () => mismatches++,
            () => {},
          );
        else if (!range.equals(await client.read(offset, length))) mismatches++;
      }
    };
    await Promise.all(Array.from({ length: 24 }, lane));
    expect(mismatches).toBe(0);
    expect(rig.logged('Dropped an NBD client')).toEqual([]);
  });
});

describe('writes', () => {
  it.each([
    [0, 2 * MIB],
    [4095, 2 * MIB - 4095],
  ])('are one call at %d with %d bytes', async (offset, length) => {
    const rig = await Rig.start();
    await (await rig.client()).write(offset, noise(length));
    expect(rig.device.calls).toEqual([{ kind: 'write', offset, length }]);
  });

  it('that touch 513 pages are cut at page edges, with a turn between slices', async () => {
    const rig = await Rig.start();
    const turns = new Set<number>();
    let turn = 0;
    rig.device.before = () => {
      turns.add(turn);
      setImmediate(() => setImmediate(() => turn++));
      return undefined;
    };
    await (await rig.client()).write(1, noise(2 * MIB));
    const ends = rig.device.calls.map(({ offset, length }) => offset + length);
    expect(ends).toEqual([...Array.from({ length: 8 }, (_, index) => (index + 1) * 256 * KIB), 2 * MIB + 1]);
    expect(turns.size).toBeGreaterThanOrEqual(4);
  });

  it.each([4 * KIB, 8 * MIB])('of %d bytes change nothing if the client leaves before the last', async (length) => {
    const rig = await Rig.start();
    const wire = await rig.transmitting();
    wire.socket.end(Buffer.concat([requestFrame({ command: COMMAND.write, length }), noise(length - 1)]));
    expect(await wire.rest()).toHaveLength(0);
    expect(rig.device.calls).toEqual([]);
  });

  it.each([COMMAND.write, COMMAND.trim, COMMAND.zero])('by command %d with FUA wait for a flush', async (command) => {
    const rig = await Rig.start();
    const client = await rig.client();
    const release = rig.device.hold(({ kind }) => kind === 'flush');
    let answered = false;
    const payload = noise(command === COMMAND.write ? 10 : 0);
    const request = client.request({ command, length: 10, flags: FLAG.fua }, payload).then(() => (answered = true));
    await client.read(0, 1);
    expect(rig.device.calls.map(({ kind }) => kind)).toEqual([payload.length ? 'write' : 'zero', 'flush', 'read']);
    expect(answered).toBe(false);
    release();
    await request;
  });

  it('with FUA flush only after a slow write has finished', async () => {
    const rig = await Rig.start();
    const client = await rig.client();
    const release = rig.device.hold(({ kind }) => kind === 'write');
    const write = client.write(0, noise(10), { fua: true });
    await client.read(0, 1);
    release();
    await write;
    expect(rig.device.calls.map(({ kind }) => kind)).toEqual(['write', 'read', 'flush']);
  });

  it('of zeroes reach the device whole, even near 4 GiB, and say whether to keep the range allocated', async () => {
    const rig = await Rig.start();
    const client = await rig.client();
    const range = { offset: 5 * GIB + 1, length: 2 ** 32 - 1 };
    await client.trim(range.offset, range.length);
    await client.request({ command: COMMAND.zero, ...range, flags: FLAG.noHole | FLAG.fastZero });
    await client.zero(range.offset, range.length);
    expect(rig.device.calls).toEqual(
      [false, true, false].map((keepAllocated) => ({ kind: 'zero', ...range, keepAllocated })),
    );
  });
});

describe('block status', () => {
  it('merges neighbours, and stops after one if asked', async () => {
    const client = await (await Rig.start()).client();
    await client.write(5 * GIB + 8192, noise(12_288));
    const extents = [
      { length: 8000, hole: true },
      { length: 12_288, hole: false },
      { length: 9712, hole: true },
    ];
    expect(await client.blockStatus(5 * GIB + 192, 30_000)).toEqual(extents);
    expect(await client.blockStatus(5 * GIB + 192, 30_000, { one: true })).toEqual([extents[0]]);
  });

  it('gives a short answer rather than walk a huge range', async () => {
    const client = await (await Rig.start()).client();
    expect(await client.blockStatus(0, 2 ** 32 - 1)).toEqual([{ length: MIB, hole: true }]);
  });

  it('fails on a nonsensical extent', async () => {
    const rig = await Rig.start();
    rig.device.extentAt = () => ({ length: 0, hole: true });
    await expect((await rig.client()).blockStatus(0, 512)).rejects.toMatchObject({ code: 'EIO' });
  });
});

describe('a connection', () => {
  it('answers what is pending after DISC and a half close, and ignores what follows', async () => {
    const rig = await Rig.start();
    const wire = await rig.transmitting();
    const release = rig.device.hold();
    const commands = [COMMAND.flush, COMMAND.disconnect, COMMAND.flush];
    wire.socket.end(Buffer.concat(commands.map((command) => requestFrame({ command, cookie: 9n }))));
    await until(() => rig.server.stats.requests.disconnect === 1);
    await settled(() => rig.device.calls.length);
    release();
    expect(await wire.rest()).toEqual(Buffer.concat([u32(0x67446698), u32(0), u64(9)]));
  });

  it('keeps its export until a late call ends, whose reply reaches no one else', async () => {
    const rig = await Rig.start();
    const release = rig.device.hold(({ kind }) => kind === 'read');
    const first = await rig.client();
    const late = first.read(0, 4096);
    await until(() => rig.device.calls.length === 1);
    for (const { disconnect } of rig.opened) disconnect();
    await expect(late).rejects.toThrow('closed');
    const second = await rig.transmitting();
    expect(rig.opened.size).toBe(2);
    release();
    await until(() => rig.opened.size === 1);
    second.socket.end();
    expect(await second.rest()).toHaveLength(0);
  });

  it('writes no more slices once it has been dropped', async () => {
    const rig = await Rig.start();
    rig.device.before = () => void [...rig.opened][0].disconnect();
    await expect((await rig.client()).write(0, noise(4 * MIB))).rejects.toThrow('closed');
    await until(() => rig.opened.size === 0);
    expect(rig.device.calls).toHaveLength(1);
  });

  it.each([Buffer.alloc(28), requestFrame({ command: COMMAND.write, length: 64 * MIB + 1 })])(
    'closes on rubbish (%#)',
    async (bytes) => {
      const rig = await Rig.start();
      const wire = await rig.transmitting();
      wire.send(bytes);
      expect(await wire.rest()).toHaveLength(0);
      expect(rig.logged('Dropped an NBD client')).toHaveLength(1);
    },
  );

  it('reads to the last byte of an export of any size', async () => {
    const client = await connect((await Rig.start()).address, 'tiny');
    expect(await client.request({ command: COMMAND.read, length: 1000, flags: FLAG.dontFragment })).toHaveLength(1000);
    await expect(client.read(0, 1001)).rejects.toThrow('EINVAL: the range ends beyond the export');
  });
});

describe('reporting', () => {
  it('logs the first few device errors and counts them all', async () => {
    const rig = await Rig.start();
    const client = await rig.client();
    rig.device.before = () => Promise.reject(failure());
    await Promise.allSettled(Array.from({ length: 100 }, () => client.read(8, 1)));
    const line = { export: 'disk', command: 'read', offset: 8, length: 1, error: '/secret/path is broken' };
    expect(rig.logged('A device failed an NBD request')).toEqual(Array(10).fill(line));
    expect(rig.server.stats.errors.read).toBe(100);
  });

  it('samples latency, and always times the first requests of a kind', async () => {
    const samples: string[] = [];
    const rig = await Rig.start({ onLatency: (command, seconds) => samples.push(seconds >= 0 ? command : 'negative') });
    const client = await rig.client();
    await Promise.all(Array.from({ length: 610 }, () => client.read(0, 1)));
    await client.zero(0, 1);
    expect(samples).toEqual([...Array(26).fill('read'), 'write_zeroes']);
  });
});
