import { isMainThread } from 'node:worker_threads';
import zlib from 'node:zlib';
import { loadLibrary } from '#system';
import { allocatingEngine, type Engine } from './codec.js';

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
  zstdCompressSync?(source: Uint8Array, options: { params: Record<number, number> }): Uint8Array;
  zstdDecompressSync?(source: Uint8Array, options: { maxOutputLength: number }): Uint8Array;
}

const ZSTD_C_COMPRESSION_LEVEL = 100;

export function nodeZstd(): Engine | undefined {
  const { zstdCompressSync, zstdDecompressSync } = zlib as ZlibWithZstd;
  if (!zstdCompressSync || !zstdDecompressSync) return undefined;
  return allocatingEngine(
    'node:zlib',
    (source, level) => zstdCompressSync(source, { params: { [ZSTD_C_COMPRESSION_LEVEL]: level } }),
    (source, maxOutputLength) => zstdDecompressSync(source, { maxOutputLength }),
  );
}
