import { open, type FileHandle } from 'node:fs/promises';
import { jest } from '@jest/globals';
import { LockedFile } from '../files/locked-file.js';

type Method = 'read' | 'writev' | 'datasync';
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Call = (...values: any[]) => Promise<any>;

const sample = await open(new URL(import.meta.url));
const fileHandles: Record<Method, Call> = Object.getPrototypeOf(sample);
await sample.close();

/** Puts `replacement` in the way of one method of every open file. It is handed the real call, then the arguments. */
export function intercept(method: Method, replacement: (real: Call, ...values: never[]) => Promise<unknown>) {
  if (method === 'read') jest.spyOn(LockedFile.prototype, 'readCached').mockReturnValue(0);
  const real = fileHandles[method];
  return jest.spyOn(fileHandles, method).mockImplementation(function (this: FileHandle, ...values) {
    return replacement(real.bind(this), ...(values as never[]));
  });
}

export function diskError(code: string): Error {
  return Object.assign(new Error(`${code}: injected`), { code });
}
