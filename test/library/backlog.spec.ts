import { afterEach, expect, it, jest } from '@jest/globals';
import { intercept } from '#backing/testing/disk-faults';
import { Session, WriteOrder } from '#block-device';
import { LIMITS } from '#zswap/limits';
import { BlockDeviceAdapter } from '../../apps/daemon/src/transports/block-device-adapter.js';
import { until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { Bench, expectPages, MIB } from './bench.js';

const bench = new Bench();
afterEach(() => void jest.restoreAllMocks());

it('counts a failed store for a caller that a backlog turns away, and none for a block client that waits', async () => {
  const { cache, device } = await bench.open({ maxBytes: 0 }, { backing: bench.swapfile(), sizeBytes: MIB });
  let [release, tries] = [() => {}, 0];
  const released = new Promise<void>((resolve) => (release = resolve));
  intercept('writev', (real, ...values) => released.then(() => real(...values)));
  const page = makePages(1, 1, 'text');
  const waiting: unknown[] = [device.store(0, page)];
  while (waiting.length < LIMITS.waitingRequests) waiting.push(device.invalidate(0));

  const client = { oldestTicket: () => 0, hasLeft: () => ++tries < 0 };
  const session = new Session({ device: new BlockDeviceAdapter(device), order: new WriteOrder(), close() {} }, client);
  waiting.push(session.write({ ticket: 1, earliestTicket: 1, doubtUntilMs: 0 }, 4096, page));
  await until(() => tries >= 4);
  expect(device.store(2, page)).toMatchObject({ reason: 'backlog' });
  release();
  await Promise.all(waiting);
  await expectPages(device, 1, page);
  expect([cache.stats().failedStores.backlog, device.stats().io_stat.failed_writes]).toEqual([1, 1]);
});
