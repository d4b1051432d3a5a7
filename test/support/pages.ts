import { PAGE_SIZE, SeededRandom } from '#system';

export type PageKind = 'text' | 'heap' | 'noise' | 'same-filled' | 'mixed';

const WORDS = (
  'the of and to in is that for with as page cache memory request value error return buffer length index table ' +
  'function const string number object server client socket timeout offset result status content header session'
).split(' ');

/** Lines like those of a log. */
function fillText(page: Buffer, random: SeededRandom): void {
  for (let offset = 0; offset < PAGE_SIZE;) {
    const words = Array.from(
      { length: random.between(4, 12) },
      () => WORDS[random.below(1 + random.below(WORDS.length))],
    );
    offset += page.write(`level=info id=${random.below(100_000)} message="${words.join(' ')}"\n`, offset, 'latin1');
  }
}

/** 64-byte objects as a 64-bit program keeps them: a type, pointers to near neighbours, a counter and padding. */
function fillHeap(page: Buffer, random: SeededRandom): void {
  const base = random.below(1 << 18) * PAGE_SIZE;
  for (let object = 0; object < PAGE_SIZE; object += 64) {
    page.writeUIntLE(0x55d0_0000_1000 + 0x40 * random.below(6), object, 6);
    for (let field = 8; field <= 24; field += 8) {
      if (random.chance(0.8))
        page.writeUIntLE(0x7f3a_0000_0000 + base + object + 64 * random.below(24), object + field, 6);
    }
    page.writeUInt32LE(random.below(300), object + 32);
  }
}

const FILLERS = {
  text: fillText,
  heap: fillHeap,
  noise: (page: Buffer, random: SeededRandom) => void random.fill(page),
  'same-filled': (page: Buffer, random: SeededRandom) => void page.fill(random.between(1, 255)),
};

const MIX = ['text', 'text', 'text', 'text', 'heap', 'heap', 'heap', 'heap', 'noise', 'same-filled'] as const;

/**
 * Pages that look like a program's memory, the same for the same seed. None is all zeros. `mixed` is 40% text, 40% heap,
 * 10% noise, which no codec shrinks, and 10% same-filled.
 */
export function makePages(seed: number, pageCount: number, kind: PageKind = 'mixed'): Buffer {
  const random = new SeededRandom(seed);
  const pages = Buffer.alloc(pageCount * PAGE_SIZE);
  for (let offset = 0; offset < pages.length; offset += PAGE_SIZE) {
    FILLERS[kind === 'mixed' ? random.pick(MIX) : kind](pages.subarray(offset, offset + PAGE_SIZE), random);
  }
  return pages;
}
