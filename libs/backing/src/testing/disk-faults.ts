import { jest } from '@jest/globals';
import { LockedFile } from '../files/locked-file.js';
import { FileCalls } from '../threads/file-calls.js';

type Method = 'read' | 'writev' | 'datasync' | 'call';
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Call = (...values: any[]) => Promise<any>;

const fileCalls: Record<Method, Call> = FileCalls.prototype;

/** Puts `replacement` in the way of one method of every store's file. It is handed the real call, then the arguments. */
export function intercept(method: Method, replacement: (real: Call, ...values: never[]) => Promise<unknown>) {
  if (method === 'read') jest.spyOn(LockedFile.prototype, 'readCached').mockReturnValue(0);
  const real = fileCalls[method];
  return jest.spyOn(fileCalls, method).mockImplementation(function (this: FileCalls, ...values) {
    return replacement(real.bind(this), ...(values as never[]));
  });
}

export function diskError(code: string): Error {
  return Object.assign(new Error(`${code}: injected`), { code });
}
