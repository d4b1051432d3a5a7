import { statSync } from 'node:fs';
import { describe, expect, it, jest } from '@jest/globals';
import { lockByName } from '#system';
import { StoreBench } from '../testing/store-bench.js';
import { FileCalls } from '../threads/file-calls.js';

describe('a locked file', () => {
  const bench = new StoreBench();

  it("gives up its lock's name before its number can pass to a new file", async () => {
    const { store } = await bench.open({ type: 'swapfile', path: bench.path() });
    const number = statSync(bench.path(), { bigint: true });
    const { call } = FileCalls.prototype;
    let wasFree = false;
    jest.spyOn(FileCalls.prototype, 'call').mockImplementation(async function (name, ...values) {
      const unlock = name === 'close' ? await lockByName(number) : undefined;
      wasFree ||= unlock !== undefined;
      await unlock?.();
      return call.call(this, name, ...values);
    });
    await store.close({ discard: true });
    expect(wasFree).toBe(true);
  });
});
