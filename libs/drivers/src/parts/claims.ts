// One bit for each word of a heap, in chunks that are made when first needed: 3% of the heap, until recovery ends.
const CHUNK_WORDS = 2 ** 18;

/** The bits from `first` up to `end`, as far as they lie in the same 32 as `first`. */
function maskOf(first: number, end: number): number {
  const count = Math.min(end - first, 32 - (first & 31));
  return (-1 >>> (32 - count)) << (first & 31);
}

const nextGroup = (address: number): number => address - (address & 31) + 32;

/** The words of a heap that adopted blocks cover. It finds overlaps, and then the gaps that are left. */
export class Claims {
  private readonly chunks: (Int32Array | undefined)[] = [];

  /** Claims the words from `first` up to `end`, unless one of them is claimed already. */
  claim(first: number, end: number): boolean {
    if (this.firstClaimed(first, end) < end) return false;
    for (let address = first; address < end; address = nextGroup(address)) {
      this.chunkOf(address)[(address & (CHUNK_WORDS - 1)) >>> 5] |= maskOf(address, end);
    }
    return true;
  }

  /** The first claimed word from `first` up to `end`, or else `end`. */
  firstClaimed(first: number, end: number): number {
    for (let address = first; address < end; address = nextGroup(address)) {
      const bits = this.chunkOf(address)[(address & (CHUNK_WORDS - 1)) >>> 5] & maskOf(address, end);
      if (bits !== 0) return nextGroup(address) - 1 - Math.clz32(bits & -bits);
    }
    return end;
  }

  private chunkOf(address: number): Int32Array {
    return (this.chunks[Math.floor(address / CHUNK_WORDS)] ??= new Int32Array(CHUNK_WORDS / 32));
  }
}
