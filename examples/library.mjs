// The cache inside your own process, with no daemon.
import { PAGE_SIZE, Zswap } from 'zswapd';
import { zsmalloc } from 'zswapd/drivers';

const cache = new Zswap({ driver: zsmalloc, maxBytes: 64 * 2 ** 20 });
const device = await cache.createDevice({ name: 'buffers', sizeBytes: 2 ** 30 });

const orders = Buffer.from(JSON.stringify(Array.from({ length: 100_000 }, (_, id) => ({ id, state: 'shipped' }))));
const pages = orders.subarray(0, 512 * PAGE_SIZE);

// A full cache is a normal result: the refusal is returned, and the slots keep what they had.
const refusal = await device.store(0, pages);
if (refusal) throw new Error(refusal.message);
console.log(`Just written: ratio ${cache.stats().ratio}`);

// Left alone, this happens by itself to pages that have been idle for three minutes.
await device.recompress();
await cache.compact();
console.log(`Recompressed: ratio ${cache.stats().ratio}`);

const loaded = Buffer.alloc(pages.length);
await device.load(0, loaded);
console.log(`Loaded the same bytes: ${loaded.equals(pages)}`);
await cache.close();
