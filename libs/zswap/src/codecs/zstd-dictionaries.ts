// libzstd's calls for trained dictionaries. Each thread digests a dictionary once, and keeps the last few digests.
import { isMainThread } from 'node:worker_threads';
import { loadLibrary, type NativeLibrary } from '#system';

/** What a tenant's pages have in common. */
export interface Dictionary {
  /** Never used twice in one process. */
  readonly id: number;
  /** In a `SharedArrayBuffer`, so that threads get it without a copy. */
  readonly bytes: Uint8Array;
}

/** What libzstd keeps beside a dictionary's bytes to decode with it. */
export const DECODER_BYTES = 27 * 1024;

/** A digest for compressing takes up to a few MiB, so few are kept. */
const MAX_ENCODERS = 4;
const MAX_DECODERS = 1024;

type Pointer = unknown;
type Transcode = (
  context: Pointer,
  target: Uint8Array,
  targetBytes: number,
  source: Uint8Array,
  sourceBytes: number,
  digest: Pointer,
) => number;
type Train = (
  target: Uint8Array,
  bytes: number,
  samples: Uint8Array,
  sizes: BigUint64Array,
  count: number,
  parameters: Uint32Array,
) => number;

/** One direction's context, and its digests of dictionaries. */
class Digests {
  readonly context: Pointer;

  /** A digest points into the dictionary's bytes, so those are held too. */
  private readonly byId = new Map<number, { digest: Pointer; level: number; bytes: Uint8Array }>();
  private readonly create: (bytes: Uint8Array, length: number, level: number) => Pointer;
  private readonly free: (digest: Pointer) => number;

  constructor(
    library: NativeLibrary,
    kind: 'C' | 'D',
    private readonly maxCount: number,
  ) {
    this.context = library.bind<() => Pointer>(`void *ZSTD_create${kind}Ctx()`)();
    this.create =
      library.bindIfPresent(`void *ZSTD_create${kind}Dict_byReference(void *, size_t, int)`) ??
      library.bind(`void *ZSTD_create${kind}Dict(void *, size_t, int)`);
    this.free = library.bind(`size_t ZSTD_free${kind}Dict(void *)`);
    const freeContext = library.bind<(context: Pointer) => number>(`size_t ZSTD_free${kind}Ctx(void *)`);
    if (!isMainThread) process.once('exit', () => (this.clear(), freeContext(this.context)));
  }

  /** Gives `null` if there is no memory for one. */
  of({ id, bytes }: Dictionary, level: number): Pointer {
    const kept = this.byId.get(id);
    if (kept?.level === level) return kept.digest;
    this.forget(id);
    if (this.byId.size >= this.maxCount) this.forget(this.byId.keys().next().value as number);
    const digest = this.create(bytes, bytes.length, level);
    if (digest) this.byId.set(id, { digest, level, bytes });
    return digest;
  }

  forget(id: number): void {
    const kept = this.byId.get(id);
    if (this.byId.delete(id)) this.free(kept?.digest);
  }

  clear(): void {
    for (const id of this.byId.keys()) this.forget(id);
  }
}

/** Like an `Engine`, with a dictionary. */
export class DictionaryEngine {
  readonly encoders: Digests;

  private readonly decoders: Digests;
  private readonly encode: Transcode;
  private readonly decode: Transcode;

  constructor(private readonly library: NativeLibrary) {
    this.encoders = new Digests(library, 'C', MAX_ENCODERS);
    this.decoders = new Digests(library, 'D', isMainThread ? MAX_DECODERS : MAX_ENCODERS);
    this.encode = library.bind('intptr_t ZSTD_compress_usingCDict(void *, void *, size_t, void *, size_t, void *)');
    this.decode = library.bind('intptr_t ZSTD_decompress_usingDDict(void *, void *, size_t, void *, size_t, void *)');
  }

  compress(source: Uint8Array, target: Uint8Array, level: number, dictionary: Dictionary): number {
    const digest = this.encoders.of(dictionary, level);
    if (!digest) return 0;
    return Math.max(0, this.encode(this.encoders.context, target, target.length, source, source.length, digest));
  }

  decompress(source: Uint8Array, length: number, target: Uint8Array, dictionary: Dictionary): boolean {
    const digest = this.decoders.of(dictionary, 0);
    return this.decode(this.decoders.context, target, target.length, source, length, digest) === target.length;
  }

  forget(id: number): void {
    this.encoders.forget(id);
    this.decoders.forget(id);
  }

  /** Fills `target` from samples of equal size, and returns the length, or 0 if they have too little in common. */
  train(samples: Uint8Array, sampleBytes: number, target: Uint8Array): number {
    const signature = '(void *, size_t, void *, void *, uint32_t, void *)';
    const train =
      this.library.bindIfPresent<Train>(`intptr_t ZDICT_optimizeTrainFromBuffer_fastCover${signature}`) ??
      this.library.bindIfPresent<Train>(`intptr_t ZDICT_trainFromBuffer${signature}`);
    const sizes = new BigUint64Array(samples.length / sampleBytes).fill(BigInt(sampleBytes));
    const length = Math.max(0, train?.(target, target.length, samples, sizes, sizes.length, trainingParameters()) ?? 0);
    // Bytes 4 to 7 are an id that every frame would repeat, unless it is zero.
    target.fill(0, 4, 8);
    return length;
  }
}

/** `ZDICT_fastCover_params_t`, in which zero is each field's default. Searching for these takes four times as long. */
function trainingParameters(): Uint32Array {
  const [segmentBytes, matchBytes, counterBits, shareOfSamples] = [256, 6, 22, 1];
  const parameters = new Uint32Array(64);
  parameters.set([segmentBytes, matchBytes, counterBits]);
  // A double follows five unsigned fields, at byte 24 where doubles are aligned.
  if (process.arch !== 'ia32') new Float64Array(parameters.buffer)[3] = shareOfSamples;
  return parameters;
}

let engine: DictionaryEngine | null | undefined;

/** Only the system's libzstd has dictionaries. */
export function dictionaryEngine(): DictionaryEngine | null {
  if (engine !== undefined) return engine;
  const library = loadLibrary('libzstd.so.1', 'libzstd.1.dylib');
  return (engine = library ? new DictionaryEngine(library) : null);
}
