import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { allocatingEngine, type Engine } from './codec.js';

export function nodeDeflate(): Engine {
  return allocatingEngine(
    'node:zlib',
    (source, level) => deflateRawSync(source, { level }),
    (source, maxOutputLength) => inflateRawSync(source, { maxOutputLength }),
  );
}
