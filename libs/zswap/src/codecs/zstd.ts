import type { Transform } from 'node:stream';
import { isMainThread } from 'node:worker_threads';
import zlib from 'node:zlib';
import { loadLibrary } from '#system';
import { allocatingEngine, type Engine } from './codec.js';
import { zlibEngine } from './zlib-context.js';

type Context = unknown;
type Decompress = (
  context: Context,
  target: Uint8Array,
  targetBytes: number,
  source: Uint8Array,
  sourceBytes: number,
) => number;
type Compress = (...parameters: [...Parameters<Decompress>, level: number]) => number;

/** The system's libzstd. Its errors are small negative numbers when read as signed. */
export function systemZstd(): Engine | undefined {
  const library = loadLibrary('libzstd.so.1', 'libzstd.1.dylib');
  if (!library) return undefined;
  const compress = library.bind<Compress>('intptr_t ZSTD_compressCCtx(void *, void *, size_t, void *, size_t, int)');
  const decompress = library.bind<Decompress>('intptr_t ZSTD_decompressDCtx(void *, void *, size_t, void *, size_t)');
  const [compressor, decompressor] = ['CCtx', 'DCtx'].map((kind) => {
    const context = library.bind<() => Context>(`void *ZSTD_create${kind}()`)();
    const free = library.bind<(context: Context) => number>(`size_t ZSTD_free${kind}(void *)`);
    // Worker threads come and go, and each has contexts of its own.
    if (!isMainThread) process.once('exit', () => free(context));
    return context;
  });
  return {
    name: 'libzstd',
    compress: (source, target, level) =>
      Math.max(0, compress(compressor, target, target.length, source, source.length, level)),
    decompress: (source, length, target) =>
      decompress(decompressor, target, target.length, source, length) === target.length,
  };
}

/** What `node:zlib` has from Node.js 22.15 on. */
interface ZlibWithZstd {
  createZstdCompress(options: ZstdOptions): Transform;
  createZstdDecompress(): Transform;
  zstdCompressSync(source: Uint8Array, options: ZstdOptions): Uint8Array;
  zstdDecompressSync(source: Uint8Array, options: { maxOutputLength: number }): Uint8Array;
}

interface ZstdOptions {
  readonly params: Record<number, number>;
}

const ZSTD_C_COMPRESSION_LEVEL = 100;
const ZSTD_E_END = 2;

export function nodeZstd(): Engine | undefined {
  if (!('zstdCompressSync' in zlib)) return undefined;
  const zstd = zlib as unknown as ZlibWithZstd;
  const optionsFor = (level: number): ZstdOptions => ({ params: { [ZSTD_C_COMPRESSION_LEVEL]: level } });
  return zlibEngine(
    {
      createCompressor: (level) => zstd.createZstdCompress(optionsFor(level)),
      createDecompressor: () => zstd.createZstdDecompress(),
      finish: ZSTD_E_END,
      needsReset: false,
    },
    allocatingEngine(
      'node:zlib',
      (source, level) => zstd.zstdCompressSync(source, optionsFor(level)),
      (source, maxOutputLength) => zstd.zstdDecompressSync(source, { maxOutputLength }),
    ),
  );
}
