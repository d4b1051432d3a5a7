import { execFileSync } from 'node:child_process';
import zlib from 'node:zlib';
import { describe, expect, it } from '@jest/globals';
import { makePages } from '../support/pages.js';
import { Bench, expectPages, fill } from './bench.js';

const bench = new Bench();
const pages = makePages(1, 100);

/** Restores 100 pages, stores copies of them behind, recompresses some, and saves all. It runs the built package. */
const SCRIPT = `
  import { Zswap } from '#zswap';
  import { zsmalloc } from '#drivers';
  const warnings = [];
  const cache = new Zswap({ driver: zsmalloc, log: (_, message) => warnings.push(message) });
  const device = await cache.createDevice({ name: 'test', sizeBytes: 2 ** 28, stateFile: process.argv[1] });
  const folio = Buffer.alloc(100 * 4096);
  await device.load(0, folio);
  await device.store(100, folio);
  const { recompressedPages } = await device.recompress({ maxPages: 50 });
  console.log(JSON.stringify({ engines: cache.stats().engines, warnings, recompressedPages }));
  await cache.close();
`;

describe('without native libraries', () => {
  it('the cache works, says what it lacks, and shares its saved pages with one that has them', async () => {
    const stateFile = bench.path('state');
    const first = await bench.open({}, { stateFile });
    await fill(first.device, 0, pages);
    await first.cache.close();

    const options = {
      env: { ...process.env, ZSWAPD_NATIVE: 'off' },
      cwd: new URL('../..', import.meta.url),
      timeout: 50_000,
    };
    const report = JSON.parse(
      execFileSync(process.execPath, ['--input-type=module', '-e', SCRIPT, stateFile], options).toString(),
    );
    const hasZstd = 'zstdCompressSync' in zlib;
    expect(report.engines).toEqual({ lz4: 'lz4-napi', zstd: hasZstd ? 'node:zlib' : null, deflate: 'node:zlib' });
    expect(report.warnings).toEqual(hasZstd ? [] : [expect.stringContaining('using deflate in its place')]);
    expect(report.recompressedPages).toBeGreaterThan(30);
    await expectPages((await bench.open({}, { stateFile })).device, 0, Buffer.concat([pages, pages]));
  });
});
