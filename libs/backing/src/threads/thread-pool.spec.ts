import { expect, it, jest } from '@jest/globals';
import { eventually } from '../testing/store-bench.js';
import { FileCalls } from './file-calls.js';
import { FileThread } from './file-thread.js';

it('ends a thread only once it has started, since koffi aborts the process if its loading is cut short', async () => {
  const { end } = FileThread.prototype;
  const wasReady: boolean[] = [];
  jest.spyOn(FileThread.prototype, 'end').mockImplementation(function (this: FileThread<never>) {
    wasReady.push(this.isReady);
    end.call(this);
  });
  const calls = new FileCalls('a file system');
  const failing = calls.call('datasync', -1).catch(() => undefined);
  calls.end();
  await eventually(() => expect(wasReady).toEqual([true]));
  await failing;
});
