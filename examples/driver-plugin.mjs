// A zpool driver in its shortest form: every object is a typed array of its own, so it needs no pages from zswapd.
// Load it with `plugins: [./driver-plugin.mjs]` and choose it with `pool: { driver: example }`.
const PAGE_SIZE = 4096;

function assertLive(pool, handle) {
  if (!pool.objects.has(handle)) throw new Error(`The handle is not live in pool ${pool.name}`);
}

export default {
  type: 'example',

  create(name, pages, options) {
    const [unknown] = Object.keys(options);
    if (unknown !== undefined) throw new TypeError(`example has no option "${unknown}"`);
    return { name, objects: new Set(), usedBytes: 0 };
  },

  destroy(pool) {
    pool.objects.clear();
    pool.usedBytes = 0;
  },

  malloc(pool, size) {
    if (size < 1) return 'EINVAL';
    if (size > PAGE_SIZE) return 'ENOSPC';
    const handle = { bytes: new Uint8Array(size) };
    pool.objects.add(handle);
    pool.usedBytes += size;
    return handle;
  },

  free(pool, handle) {
    assertLive(pool, handle);
    pool.objects.delete(handle);
    pool.usedBytes -= handle.bytes.length;
  },

  readBegin(pool, handle) {
    assertLive(pool, handle);
    return handle.bytes;
  },

  readEnd() {},

  write(pool, handle, data) {
    assertLive(pool, handle);
    handle.bytes.set(data);
  },

  totalPages(pool) {
    return Math.ceil(pool.usedBytes / PAGE_SIZE);
  },
};
