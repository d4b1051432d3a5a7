import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { zsmalloc } from '#drivers';
import { SeededRandom } from '#system';
import { PAGE_SIZE, Zswap, type Device } from '#zswap';
import { median, MIB, printTable, SCRATCH } from '../support/workbench.js';

const CGROUPS = 64;
const PAGE = new SeededRandom(1).fill(Buffer.alloc(PAGE_SIZE));

/** What the work for one tenant, and the figures of all, cost as tenants are added. */
export async function tenants(): Promise<void> {
  const rows = [];
  for (const count of [10, 1000]) rows.push([count, await refusedStoreMs(count), ...(await crowdedMs(count))]);
  printTable(
    `Many tenants, in milliseconds; in the last three columns each device has pages of ${CGROUPS} cgroups`,
    ['Devices', 'A refused store', 'All figures', "A second's upkeep", 'Writing back 1 MiB'],
    rows,
  );
}

/** Each tenant has a device in RAM and a cgroup that is full. The time includes the relief that the refusal starts. */
async function refusedStoreMs(deviceCount: number): Promise<number> {
  const cache = newCache();
  for (let index = 0; index < deviceCount; index++) {
    const name = `tenant${index}`;
    cache.setCgroup(name, { zswapMax: PAGE_SIZE });
    await store(await cache.createDevice({ name, cgroup: name, sizeBytes: MIB }), 0);
  }
  const durationMs = await medianMs(200, async () => {
    if (!(await cache.device('tenant0').store(1, PAGE))) throw new Error('A full tenant has stored a page');
    await nextTurn();
    await cache.core.maintenance.settled();
  });
  await cache.close();
  return durationMs;
}

/** Ten of the devices have a swap file. */
async function crowdedMs(deviceCount: number): Promise<number[]> {
  const cache = newCache();
  for (let slot = 0; slot < CGROUPS; slot++) cache.setCgroup(`/${slot}`);
  for (let index = 0; index < deviceCount; index++) {
    const backing = index < 10 ? ({ type: 'swapfile', path: join(SCRATCH, `swap${index}`) } as const) : undefined;
    const device = await cache.createDevice({ name: `tenant${index}`, sizeBytes: 16 * MIB, backing });
    for (let slot = 0; slot < CGROUPS * (backing ? 16 : 1); slot++) await store(device, slot, `/${slot % CGROUPS}`);
  }
  const durationsMs = [
    await medianMs(20, () => [cache.stats(), cache.cgroups(), cache.devices().map((device) => device.stats())]),
    await medianMs(20, () => (cache.tick(), cache.core.maintenance.settled())),
    await medianMs(20, () => cache.reclaim('/', MIB)),
  ];
  await cache.close();
  return durationsMs;
}

function newCache(): Zswap {
  return new Zswap({ driver: zsmalloc, maxBytes: Infinity, recompression: { automatic: false } });
}

async function store(device: Device, slot: number, cgroup?: string): Promise<void> {
  const refusal = await device.store(slot, PAGE, cgroup);
  if (refusal) throw new Error(refusal.message);
}

async function medianMs(count: number, work: () => unknown): Promise<number> {
  const durationsMs = [];
  while (durationsMs.length < count) {
    const startMs = performance.now();
    await work();
    durationsMs.push(performance.now() - startMs);
  }
  return median(durationsMs);
}
