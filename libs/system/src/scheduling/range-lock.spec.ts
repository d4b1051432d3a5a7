import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { RangeLock } from './range-lock.js';

describe('the range lock', () => {
  it('runs the tasks on each slot one by one in their order, failed ones too, and others side by side', async () => {
    const [random, lock] = [new SeededRandom(1), new RangeLock()];
    const [seen, expected] = [0, 1].map(() => Array.from({ length: 40 }, (): number[] => []));
    let [runningCount, mostRunning] = [0, 0];
    const tasks = Array.from({ length: 400 }, (_, task) => {
      const [firstSlot, slotCount] = [random.below(32), random.between(1, 8)];
      const note = (logs: number[][]) => logs.slice(firstSlot, firstSlot + slotCount).forEach((log) => log.push(task));
      note(expected);
      note(expected);
      return lock.enqueue(firstSlot, slotCount, 10, async () => {
        note(seen);
        mostRunning = Math.max(mostRunning, ++runningCount);
        for (let turns = random.below(4); turns > 0; turns--) await setImmediate();
        runningCount--;
        note(seen);
        if (task % 10 === 0) throw new Error('failed');
      });
    });
    expect([lock.holderCount, lock.heldBytes]).toEqual([400, 4000]);
    const failures = (await Promise.allSettled(tasks)).filter(({ status }) => status === 'rejected');
    expect(seen).toEqual(expected);
    expect(mostRunning).toBeGreaterThan(1);
    expect([failures.length, lock.holderCount, lock.heldBytes]).toEqual([40, 0, 0]);
  });

  it('counts one who stands by, who keeps nobody waiting', async () => {
    const lock = new RangeLock();
    void lock.hold(4, 2, 0, setImmediate());
    const waiting = lock.standBy(0, 8, 100);
    expect([0, 3, 4, 5, 6].map((slot) => lock.isBusy(slot, 1))).toEqual([false, false, true, true, false]);
    expect([lock.holderCount, lock.heldBytes]).toEqual([2, 100]);
    await waiting;
    expect(lock.holderCount).toBe(0);
  });
});
