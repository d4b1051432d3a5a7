import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { DedupIndex } from './dedup-index.js';

describe('the deduplication index', () => {
  it('finds exactly the entries that it has, while it grows and shrinks', () => {
    const random = new SeededRandom(1);
    // Two shards, and some hashes twice, so that probes run into each other.
    const hashes = Array.from({ length: 3000 }, () => (random.below(2) << 24) + random.below(20_000));
    const index = new DedupIndex((entry) => hashes[entry]);
    const emptyBytes = index.sizeBytes;
    const present = new Set<number>();
    const isFound = (entry: number) => index.find(hashes[entry], (other) => other === entry) === entry;
    for (const share of [0.5, 0.1, 0.6, 0]) {
      for (let entry = 1; entry < hashes.length; entry++) {
        const change = random.chance(share) ? 'add' : 'delete';
        if (change === 'delete' || !present.has(entry)) index[change](entry);
        present[change](entry);
      }
      expect([...hashes.keys()].filter((entry) => entry > 0 && isFound(entry) !== present.has(entry))).toEqual([]);
    }
    expect(index.sizeBytes).toBe(emptyBytes);
  });

  it('looks at only so many entries, however many collide', () => {
    const index = new DedupIndex(() => 0xffff_ffff);
    for (let entry = 1; entry <= 2000; entry++) index.add(entry);
    let lookCount = 0;
    expect(index.find(0xffff_ffff, () => lookCount++ < 0)).toBe(0);
    expect(lookCount).toBe(128);
    for (let entry = 1; entry <= 2000; entry++) index.delete(entry);
    expect(index.find(0xffff_ffff, () => true)).toBe(0);
  });
});
