// The system's own libraries, reached through koffi. Every caller has a portable path for when they are missing.
import { createRequire } from 'node:module';
import { getSystemErrorName } from 'node:util';

type Koffi = typeof import('koffi');

export interface NativeLibrary {
  /** Binds a function by its C prototype. Typed arrays are passed as pointers to their bytes, without a copy. */
  bind<F>(prototype: string): F;
  /** The same, for a function that some versions of the library lack. */
  bindIfPresent<F>(prototype: string): F | undefined;
}

function loadKoffi(): Koffi | undefined {
  if (process.env.ZSWAPD_NATIVE === 'off') return undefined;
  try {
    return createRequire(import.meta.url)('koffi') as Koffi;
  } catch {
    return undefined;
  }
}

const koffi = loadKoffi();

function wrapped(library: ReturnType<Koffi['load']>): NativeLibrary {
  const bind = <F>(prototype: string): F => library.func(prototype) as F;
  return {
    bind,
    bindIfPresent<F>(prototype: string) {
      try {
        return bind<F>(prototype);
      } catch {
        return undefined;
      }
    },
  };
}

/** Opens the first of the shared libraries that this machine has. `null` names the running program. */
export function loadLibrary(...fileNames: (string | null)[]): NativeLibrary | undefined {
  for (const fileName of fileNames) {
    try {
      const library = koffi?.load(fileName);
      if (library) return wrapped(library);
    } catch {
      // Not installed under this name.
    }
  }
  return undefined;
}

/** The C library, on 64-bit Linux alone: callers rely on its constants and on a 64-bit `off_t`. */
export const libc = process.platform === 'linux' && process.arch.endsWith('64') ? loadLibrary(null) : undefined;

export const flock = libc?.bind<(descriptor: number, operation: number) => number>('int flock(int, int)');
/** `LOCK_EX | LOCK_NB` and `LOCK_UN`. */
export const Flock = { exclusiveNow: 6, unlock: 8 } as const;

/** Where the buffer's first byte lies in the address space, if that can be known. */
export function addressOf(buffer: ArrayBuffer): bigint | undefined {
  return koffi?.address(buffer);
}

/** The memory at an address, without a copy. It must stay mapped for as long as the buffer can be reached. */
export function bufferAt(address: bigint, lengthBytes: number): ArrayBuffer {
  return (koffi as Koffi).view(address, lengthBytes);
}

export interface DescriptorWatch {
  /** Must come before the descriptor is closed. A watch that is no longer referenced closes itself. */
  close(): void;
}

/**
 * Calls `listener` in each turn of the event loop for as long as the event holds. The descriptor must be one that epoll
 * takes, and not watched already. The listener runs outside Node.js's own callbacks: it must not throw, and promises
 * that it resolves do not run on. So it should only schedule work, with `setImmediate`.
 */
export function watchDescriptor(
  descriptor: number,
  event: 'readable' | 'disconnect',
  listener: () => void,
): DescriptorWatch {
  return (koffi as Koffi).node.poll(descriptor, { [event]: true }, listener);
}

/** The error of the native call that has just failed, shaped like those of `node:fs`. */
export function callFailure(syscall: string): NodeJS.ErrnoException {
  const errno = koffi?.errno();
  const code = errno ? getSystemErrorName(-errno) : 'ENOSYS';
  return Object.assign(new Error(`${syscall} failed with ${code}`), { code, syscall });
}
