// Each one-shot call of node:zlib makes a context, and zstd's contexts are freed only when the garbage collector gets
// to them: hundreds of MiB under load. So an engine keeps its contexts. Streams have no public synchronous call; this
// uses the one that Node.js's own one-shot functions use, and falls back on those if it is not as expected.
import type { Transform } from 'node:stream';
import type { Engine } from './codec.js';

/** Data that does not shrink comes out a little longer. With room for that, one call always ends a frame. */
const roomFor = (byteCount: number): number => byteCount + (byteCount >>> 3) + 1024;

export interface ZlibFormat {
  createCompressor(level: number): Transform;
  createDecompressor(): Transform;
  /** The flush mode that ends a frame. */
  readonly finish: number;
  /** Whether a context must be reset after a frame. zstd's must not be, since that forgets the level. */
  readonly needsReset: boolean;
}

interface ZlibStream extends Transform {
  readonly _handle: { writeSync(flush: number, ...inputAndOutput: (Uint8Array | number)[]): void };
  /** After a call: the bytes of output room left, and those of input left. */
  readonly _writeState: Uint32Array;
  reset(): void;
}

class KeptContexts implements Engine {
  readonly name = 'node:zlib';

  private readonly streams = new Map<number | 'decompressor', ZlibStream>();
  private output = new Uint8Array(0);

  constructor(private readonly format: ZlibFormat) {}

  compress(source: Uint8Array, target: Uint8Array, level: number): number {
    const length = this.run(level, source, source.length, roomFor(source.length));
    if (length < 0 || length > target.length) return 0;
    target.set(this.output.subarray(0, length));
    return length;
  }

  decompress(source: Uint8Array, length: number, target: Uint8Array): boolean {
    // Damaged data can leave a zstd context inside a frame, which fails the next frame. So a failure is tried again.
    for (let tries = 0; tries < 2; tries++) {
      if (this.run('decompressor', source, length, target.length + 1) === target.length) {
        target.set(this.output.subarray(0, target.length));
        return true;
      }
      this.drop('decompressor');
    }
    return false;
  }

  /** Passes one frame through a context into `output`. Returns its length there, or -1. */
  private run(key: number | 'decompressor', source: Uint8Array, length: number, roomBytes: number): number {
    if (this.output.length < roomBytes) this.output = new Uint8Array(roomBytes);
    const stream = this.streams.get(key) ?? this.create(key);
    stream._handle.writeSync(this.format.finish, source, 0, length, this.output, 0, roomBytes);
    const leftBytes = stream._writeState[0];
    if (stream.destroyed || leftBytes === 0) {
      this.drop(key);
      return -1;
    }
    if (this.format.needsReset) stream.reset();
    return roomBytes - leftBytes;
  }

  private create(key: number | 'decompressor'): ZlibStream {
    const { format } = this;
    const stream = (key === 'decompressor' ? format.createDecompressor() : format.createCompressor(key)) as ZlibStream;
    // Bad data destroys the stream, which `run` sees at once.
    stream.on('error', () => undefined);
    this.streams.set(key, stream);
    return stream;
  }

  private drop(key: number | 'decompressor'): void {
    this.streams.get(key)?.destroy();
    this.streams.delete(key);
  }
}

/** An engine that keeps its contexts, if it agrees with `oneShot` on this version of Node.js, and otherwise `oneShot`. */
export function zlibEngine(format: ZlibFormat, oneShot: Engine): Engine {
  const kept = new KeptContexts(format);
  try {
    const samples = [Buffer.alloc(4096, 'a first frame'), Buffer.alloc(8192, 'and a second')];
    return samples.every((sample) => agree(kept, oneShot, sample)) ? kept : oneShot;
  } catch {
    return oneShot;
  }
}

function agree(engine: Engine, reference: Engine, sample: Buffer): boolean {
  const packed = Buffer.alloc(sample.length);
  const length = engine.compress(sample, packed, 1);
  return [reference, engine].every((reader) => {
    const unpacked = Buffer.alloc(sample.length);
    return reader.decompress(packed, length, unpacked) && unpacked.equals(sample);
  });
}
