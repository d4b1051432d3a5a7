import { constants, createDeflateRaw, createInflateRaw, deflateRawSync, inflateRawSync } from 'node:zlib';
import { allocatingEngine, type Engine } from './codec.js';
import { zlibEngine } from './zlib-context.js';

export function nodeDeflate(): Engine {
  return zlibEngine(
    {
      createCompressor: (level) => createDeflateRaw({ level }),
      createDecompressor: createInflateRaw,
      finish: constants.Z_FINISH,
      needsReset: true,
    },
    allocatingEngine(
      'node:zlib',
      (source, level) => deflateRawSync(source, { level }),
      (source, maxOutputLength) => inflateRawSync(source, { maxOutputLength }),
    ),
  );
}
