import { checkChoice, checkWhole } from '../checks.js';
import type { Log } from '../log.js';
import { CODEC_NAMES, Encoding, type CodecChoice, type CodecName, type Engine } from './codec.js';
import { nodeDeflate } from './deflate.js';
import { portableLz4, systemLz4 } from './lz4.js';
import { dictionaryEngine, type Dictionary } from './zstd-dictionaries.js';
import { nodeZstd, systemZstd } from './zstd.js';

/** `hot` is the default level of a pool's compressor, and `cold` that of a secondary codec. */
export const LEVELS = {
  lz4: { least: 1, most: 12, hot: 1, cold: 9 },
  zstd: { least: -7, most: 19, hot: 3, cold: 9 },
  deflate: { least: 1, most: 9, hot: 6, cold: 9 },
} as const;

/** A format and a level that this machine can run. */
export type Codec = Required<CodecChoice>;

const LOADERS: Record<CodecName, () => Engine | undefined> = {
  lz4: () => systemLz4() ?? portableLz4(),
  zstd: () => systemZstd() ?? nodeZstd(),
  deflate: nodeDeflate,
};

const NAMES_BY_ENCODING = [undefined, ...CODEC_NAMES];
const engines = new Map<CodecName, Engine | undefined>();

/** The fastest engine that this machine has for the format. Only zstd can be missing. */
export function engineOf(algo: CodecName): Engine | undefined {
  if (!engines.has(algo)) engines.set(algo, LOADERS[algo]());
  return engines.get(algo);
}

/** Checks a choice, and puts deflate in the place of a zstd that is missing. */
export function resolveCodec(choice: CodecChoice, use: 'hot' | 'cold', log: Log): Codec {
  const algo = checkChoice('A codec', choice.algo, CODEC_NAMES);
  const levels = LEVELS[algo];
  const level = checkWhole(`The level of ${algo}`, choice.level ?? levels[use], levels.least, levels.most);
  if (engineOf(algo)) return { algo, level };
  log('warn', 'zstd is not available (it needs libzstd, or Node.js 22.15 or later): using deflate in its place');
  return { algo: 'deflate', level: LEVELS.deflate[use] };
}

/** Only zstd uses the dictionary. */
export function compress(codec: Codec, source: Uint8Array, target: Uint8Array, dictionary?: Dictionary): number {
  if (dictionary && codec.algo === 'zstd')
    return dictionaryEngine()?.compress(source, target, codec.level, dictionary) ?? 0;
  return (engineOf(codec.algo) as Engine).compress(source, target, codec.level);
}

/** Decodes the first `length` bytes of `source`, and tells whether they filled `target` exactly. */
export function decode(
  encoding: number,
  source: Uint8Array,
  length: number,
  target: Uint8Array,
  dictionary?: Dictionary,
): boolean {
  if (length > source.length) return false;
  if (dictionary && encoding === Encoding.zstd)
    return dictionaryEngine()?.decompress(source, length, target, dictionary) ?? false;
  if (encoding !== Encoding.raw) return engineFor(encoding)?.decompress(source, length, target) ?? false;
  if (length !== target.length) return false;
  target.set(source.length === length ? source : source.subarray(0, length));
  return true;
}

export function canDecode(encoding: number): boolean {
  return encoding === Encoding.raw || engineFor(encoding) !== undefined;
}

function engineFor(encoding: number): Engine | undefined {
  const algo = NAMES_BY_ENCODING[encoding];
  return algo && engineOf(algo);
}
