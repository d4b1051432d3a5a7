import { describe, expect, it } from '@jest/globals';
import { RecordTable, SeededRandom } from '#system';
import { INDEX_NODE_BYTES, SlotIndex } from './slot-index.js';
import { SlotSet } from './slot-set.js';

const SLOT_COUNTS = [1, 16, 17, 33, 4097, 2 ** 31 + 5, 2 ** 32 - 1];

/** Slots near the ends and near the edges of nodes. */
function pickSlot(random: SeededRandom, slotCount: number): number {
  const near = random.pick([0, 256, 2 ** 20, 2 ** 31, slotCount]) + random.between(-40, 40);
  return Math.max(0, Math.min(slotCount - 1, near));
}

function firstFrom(slots: Iterable<number>, from: number): number {
  return Math.min(...[...slots].filter((slot) => slot >= from));
}

describe.each(SLOT_COUNTS)('with %i slots', (slotCount) => {
  it('an index behaves as a map, and frees every node', () => {
    const [random, nodes, model] = [new SeededRandom(1), new RecordTable(INDEX_NODE_BYTES), new Map<number, number>()];
    const index = new SlotIndex(nodes, slotCount);
    const [found, expected]: number[][] = [[], []];
    for (let entry = 1; entry < 2000; entry++) {
      const [slot, other] = [pickSlot(random, slotCount), pickSlot(random, slotCount)];
      if (model.has(slot) && random.chance(0.7)) {
        index.delete(slot);
        model.delete(slot);
      } else {
        found.push(index.swap(slot, entry));
        expected.push(model.get(slot) ?? 0);
        model.set(slot, entry);
      }
      found.push(index.get(other), index.next(other + 1));
      expected.push(model.get(other) ?? 0, firstFrom(model.keys(), other + 1));
    }
    expect(found).toEqual(expected);
    for (const slot of model.keys()) index.delete(slot);
    expect([nodes.count, index.next(0)]).toEqual([0, Infinity]);
  });

  it('a slot set behaves as a set, and frees every node', () => {
    const [random, nodes, model] = [new SeededRandom(2), new RecordTable(INDEX_NODE_BYTES), new Set<number>()];
    const set = new SlotSet(nodes, slotCount);
    const [found, expected]: unknown[][] = [[], []];
    for (let step = 0; step < 2000; step++) {
      const [slot, other] = [pickSlot(random, slotCount), pickSlot(random, slotCount)];
      if (step % 100 === 0) {
        const runLength = Math.min(random.below(80), slotCount - slot);
        set.addRun(slot, runLength);
        for (let offset = 0; offset < runLength; offset++) model.add(slot + offset);
      }
      const change = random.chance(0.7) ? 'delete' : 'add';
      for (const target of [set, model]) target[change](slot);
      found.push(set.has(other), set.next(other + 1), set.size);
      expected.push(model.has(other), firstFrom(model, other + 1), model.size);
    }
    expect(found).toEqual(expected);
    expect([...set]).toEqual([...model].sort((a, b) => a - b));
    set.clear();
    expect([nodes.count, set.size, set.next(0)]).toEqual([0, 0, Infinity]);
  });
});
