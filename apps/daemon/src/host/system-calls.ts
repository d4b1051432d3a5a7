import { callFailure, libc } from '#system';

type Argument = number | bigint | string | ArrayBufferView | null | readonly (string | null)[];

/** A function of the C library that throws when it returns -1, or when there are no native calls. */
export function systemCall(name: string, parameters: string): (...values: Argument[]) => number {
  let bound: ((...values: Argument[]) => number) | undefined;
  return (...values) => {
    bound ??= libc?.bind(`int ${name}(${parameters})`);
    const result = bound?.(...values) ?? -1;
    if (result === -1) throw callFailure(name);
    return result;
  };
}

export const prctl = systemCall('prctl', 'int, uint64_t, uint64_t, uint64_t, uint64_t');
export const setrlimit = systemCall('setrlimit', 'int, void *');

export function succeeds(call: () => unknown): boolean {
  try {
    call();
    return true;
  } catch {
    return false;
  }
}
