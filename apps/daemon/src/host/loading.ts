// Loads the daemon's modules under tight resource limits.
import { resourceLimit } from '#system';

const AMPLE_OPEN_FILES = 512;
const NAMES = ['Headers', 'FormData'];

/**
 * Nest's logger mentions `Headers` and `FormData`, which makes Node.js load all of `fetch`. That reserves 10 GiB of
 * address space for a WebAssembly parser, and under `ulimit -v` fails in the background. The daemon uses neither
 * `fetch` nor Nest's logger, so Nest sees empty classes while it loads.
 */
export async function withoutFetch<T>(load: () => Promise<T>): Promise<T> {
  const originals = NAMES.map((name) => Object.getOwnPropertyDescriptor(globalThis, name));
  for (const name of NAMES) Object.defineProperty(globalThis, name, { value: function () {}, configurable: true });
  try {
    return await load();
  } finally {
    NAMES.forEach((name, index) => Object.defineProperty(globalThis, name, originals[index] ?? {}));
  }
}

/** Node.js opens hundreds of modules at once. When it has no descriptor for one, it reports the module as missing. */
export function explainLoadFailure(cause: unknown): never {
  const limit = resourceLimit('open files');
  if (limit >= AMPLE_OPEN_FILES) throw cause;
  const advice = `the limit is ${limit} (ulimit -n), and should be at least ${AMPLE_OPEN_FILES}`;
  throw new Error(`Cannot start: too many open files; ${advice}`, { cause });
}
