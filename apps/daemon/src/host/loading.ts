// Loads the daemon's modules under tight resource limits.
import { resourceLimit } from '#system';

const AMPLE_OPEN_FILES = 512;
/** Read now, since there may be no descriptor for that after a failure. */
const MAX_OPEN_FILES = resourceLimit('open files');
const FETCH_CLASSES = ['Headers', 'FormData'];

/**
 * Nest's logger mentions `Headers` and `FormData`, which makes Node.js load all of `fetch`. That reserves 10 GiB of
 * address space for a WebAssembly parser, and under `ulimit -v` fails in the background. The daemon uses neither
 * `fetch` nor Nest's logger, so Nest sees empty classes while it loads.
 */
export async function withoutFetch<T>(load: () => Promise<T>): Promise<T> {
  const originals = FETCH_CLASSES.map((name) => Object.getOwnPropertyDescriptor(globalThis, name));
  for (const name of FETCH_CLASSES)
    Object.defineProperty(globalThis, name, { value: function () {}, configurable: true });
  try {
    return await load();
  } finally {
    FETCH_CLASSES.forEach((name, index) => Object.defineProperty(globalThis, name, originals[index] ?? {}));
  }
}

/** Node.js opens hundreds of modules at once. When it has no descriptor for one, it reports the module as missing. */
export function explainLoadFailure(cause: unknown): never {
  if (MAX_OPEN_FILES >= AMPLE_OPEN_FILES) throw cause;
  const advice = `the limit is ${MAX_OPEN_FILES} (ulimit -n), and should be at least ${AMPLE_OPEN_FILES}`;
  throw new Error(`Cannot start: too many open files; ${advice}`, { cause });
}
