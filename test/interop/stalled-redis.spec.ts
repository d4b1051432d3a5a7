// NBD clients of a real daemon whose Redis has stopped answering.
import { afterAll, afterEach, beforeAll, expect, it, jest } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { COMMAND, OPTION, requestFrame, sized, u16, Wire } from '../../libs/nbd/src/testing/wire.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { startRedis, stopAllRedis } from '../support/redis.js';

jest.setTimeout(180_000);

const PAGE = 4096;
const [FAR, OLD, NEW] = [makePages(1, 128, 'text'), makePages(2, 1, 'text'), makePages(3, 1, 'text')];
const READS = Buffer.concat(
  Array.from({ length: 128 }, (_, slot) => requestFrame({ command: COMMAND.read, offset: slot * PAGE, length: PAGE })),
);
let redis, daemon, address;

beforeAll(async () => {
  redis = await startRedis();
  const backing = { type: 'redis', nodes: [redis.address], timeoutMs: 120_000 };
  const devices = [
    { name: 'far', size: '4M', backing },
    { name: 'near', size: '64M' },
  ];
  daemon = await startDaemon({ nbd: { listen: '127.0.0.1:0' }, devices });
  address = { host: '127.0.0.1', port: Number(daemon.nbdAddresses[0].split(':')[1]) };
});
afterEach(() => redis.resume());
afterAll(() => cleanUp().then(stopAllRedis));

const untilFar = (holds) => until(async () => holds(await daemon.device('far')));

/** Leaves the first 128 pages in Redis alone, and stops it. */
async function stall() {
  await untilFar(({ connections }) => connections === 0);
  await daemon.call('DELETE', '/v1/devices/far/pages/0?count=1024');
  await daemon.store('far', 0, FAR);
  await daemon.call('POST', '/v1/devices/far/writeback');
  redis.pause();
}

async function sending(...frames) {
  const wire = await Wire.greeted(address);
  await wire.option(OPTION.go, sized('far'), u16(0));
  wire.send(...frames);
  return wire;
}

it.each([
  [
    'a new connection',
    NEW,
    () => connect(address, 'far').then((client) => client.write(128 * PAGE, NEW).then(() => client.close())),
  ],
  ['PUT', NEW, () => daemon.store('far', 128, NEW)],
  [
    'POST',
    NEW,
    async () => expect(await daemon.call('POST', '/v1/devices/far/pages', NEW)).toMatchObject({ index: 128 }),
  ],
  ['DELETE', Buffer.alloc(PAGE), () => daemon.call('DELETE', '/v1/devices/far/pages/128')],
  ['an exclusive GET', Buffer.alloc(PAGE), () => daemon.call('GET', '/v1/devices/far/pages/128?exclusive=true')],
])('does not let the write of a client that has left undo that of %s', async (_, expected, change) => {
  await stall();
  const old = await sending(READS, requestFrame({ command: COMMAND.write, offset: 128 * PAGE, length: PAGE }), OLD);
  await untilFar(({ waitingRequests }) => waitingRequests === 128);
  await change();
  redis.resume();
  // The reset comes as late as it can: when the write has been answered.
  await old.receive(128 * (16 + PAGE) + 16);
  old.socket.resetAndDestroy();
  await untilFar(({ connections }) => connections === 0);
  expect(await daemon.holds('far', 128, expected)).toBe(true);
});

const byteWrite = (_, slot) => [requestFrame({ command: COMMAND.write, offset: slot * PAGE, length: 1 }), Buffer.of(1)];

it.each([
  ['the memory for requests', READS, PAGE, 'zswapd_nbd_in_flight_bytes', 255 * 2 ** 20],
  [
    'the places for requests that wait for the store',
    Buffer.concat(Array.from({ length: 128 }, byteWrite).flat()),
    0,
    'zswapd_device_waiting_requests{device="far"}',
    16_384,
  ],
])(
  'fails no request when one device has used up %s, and serves another',
  async (_, frames, dataBytes, metric, limit) => {
    await stall();
    const wires = [];
    while (wires.length < 132) wires.push(await sending(frames));
    await until(async () => (await daemon.metrics())[metric] >= limit);
    const [near, large] = [await connect(address, 'near'), Buffer.alloc(8 * 2 ** 20, FAR)];
    await near.write(0, large);
    expect(large.equals(await near.read(0, large.length))).toBe(true);

    redis.resume();
    const errnos = new Set();
    const receiveAll = async (wire) => {
      for (let count = 0; count < 128; count++) {
        const errno = (await wire.receive(16)).readUInt32BE(4);
        errnos.add(errno);
        if (errno === 0) await wire.receive(dataBytes);
      }
      wire.socket.destroy();
    };
    await Promise.all(wires.map(receiveAll));
    expect([...errnos]).toEqual([0]);
  },
);

it('stops although a read hangs, gives its client no error, and keeps every page', async () => {
  await stall();
  await daemon.store('near', 0, NEW);
  const read = (await connect(address, 'far')).read(0, PAGE).catch(({ message }) => message);
  await untilFar(({ waitingRequests }) => waitingRequests === 1);
  const exited = daemon.stop();
  expect(await read).toBe('The NBD connection has closed');
  expect(await exited).toBe(0);
  redis.resume();
  daemon = await daemon.restart();
  expect([await daemon.holds('far', 0, FAR), await daemon.holds('near', 0, NEW)]).toEqual([true, true]);
});
