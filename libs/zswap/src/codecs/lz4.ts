import { createRequire } from 'node:module';
import { loadLibrary } from '#system';
import { allocatingEngine, type Engine } from './codec.js';

type Transform = (source: Uint8Array, target: Uint8Array, sourceBytes: number, targetBytes: number) => number;
type LevelledTransform = (...parameters: [...Parameters<Transform>, level: number]) => number;

const PREFIX_BYTES = 4;

/** The system's liblz4, which writes straight into our buffers. Levels above 1 use its slow, denser mode. */
export function systemLz4(): Engine | undefined {
  const library = loadLibrary('liblz4.so.1', 'liblz4.1.dylib');
  if (!library) return undefined;
  const fast = library.bind<Transform>('int LZ4_compress_default(const void *, void *, int, int)');
  const dense = library.bind<LevelledTransform>('int LZ4_compress_HC(const void *, void *, int, int, int)');
  const decompress = library.bind<Transform>('int LZ4_decompress_safe(const void *, void *, int, int)');
  return {
    name: 'liblz4',
    compress: (source, target, level) =>
      level > 1
        ? dense(source, target, source.length, target.length, level)
        : fast(source, target, source.length, target.length),
    decompress: (source, length, target) => decompress(source, target, length, target.length) === target.length,
  };
}

/** lz4-napi, which has one level. It puts the original length before each block; we know that, and do not keep it. */
export function portableLz4(): Engine {
  const lz4 = createRequire(import.meta.url)('lz4-napi') as typeof import('lz4-napi');
  return allocatingEngine(
    'lz4-napi',
    (source) => lz4.compressSync(Buffer.from(source.buffer, source.byteOffset, source.length)).subarray(PREFIX_BYTES),
    (source, outputBytes) => {
      const prefixed = Buffer.allocUnsafe(PREFIX_BYTES + source.length);
      prefixed.writeUInt32LE(outputBytes);
      prefixed.set(source, PREFIX_BYTES);
      return lz4.uncompressSync(prefixed);
    },
  );
}
