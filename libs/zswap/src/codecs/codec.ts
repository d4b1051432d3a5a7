export const CODEC_NAMES = ['lz4', 'zstd', 'deflate'] as const;

export type CodecName = (typeof CODEC_NAMES)[number];

/** How stored bytes are encoded. The numbers are part of the saved state's format. */
export const Encoding = { raw: 0, lz4: 1, zstd: 2, deflate: 3 } as const;

export interface CodecChoice {
  readonly algo: CodecName;
  readonly level?: number;
}

/** One implementation of a format. Engines of the same format read each other's output. */
export interface Engine {
  readonly name: string;
  /** Returns the compressed length, or 0 if the result does not fit `target`. */
  compress(source: Uint8Array, target: Uint8Array, level: number): number;
  /** Decodes the first `length` bytes of `source`, and tells whether they filled `target` exactly. */
  decompress(source: Uint8Array, length: number, target: Uint8Array): boolean;
}

/** Makes an engine out of functions that allocate their results and throw on bad data. */
export function allocatingEngine(
  name: string,
  compress: (source: Uint8Array, level: number) => Uint8Array,
  decompress: (source: Uint8Array, outputBytes: number) => Uint8Array,
): Engine {
  return {
    name,
    compress(source, target, level) {
      const output = compress(source, level);
      if (output.length > target.length) return 0;
      target.set(output);
      return output.length;
    },
    decompress(source, length, target) {
      try {
        const output = decompress(source.subarray(0, length), target.length);
        target.set(output);
        return output.length === target.length;
      } catch {
        return false;
      }
    },
  };
}
