// The command line loads this file, so it imports nothing.

export function messageOf(error: unknown): string {
  const message = (error as Partial<Error> | null | undefined)?.message;
  return typeof message === 'string' ? message : String(error);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** Shared memory has no room. It is a `RangeError`, as is the runtime's own way to say that memory is out. */
export class NoMemoryError extends RangeError {}
