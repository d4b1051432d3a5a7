import { isUint8Array } from 'node:util/types';
import { messageOf } from '#system';
import type { AnyDriver, MallocError } from '#zpool';
import { decode } from '../codecs/codecs.js';
import { ZswapError } from '../errors.js';

export type Handle = number | object;

type Figure = 'sparePages' | 'metadataBytes' | 'freeablePages';

/**
 * One pool of a driver that may be anybody's plugin. If the driver throws or answers with rubbish, the request that
 * needed it fails. Where no request could fail cleanly, such as halfway through freeing, the fault is only reported.
 */
export class GuardedDriver {
  private readonly pool: unknown;
  private lastTotalPages = 0;

  constructor(
    private readonly driver: AnyDriver,
    makePool: () => unknown,
    private readonly onFault: (fault: ZswapError) => void,
  ) {
    try {
      this.pool = makePool();
    } catch (cause) {
      throw new ZswapError('invalid_argument', `Driver ${driver.type} made no pool: ${messageOf(cause)}`, { cause });
    }
  }

  get totalPages(): number {
    try {
      this.lastTotalPages = amount(this.driver.totalPages(this.pool));
    } catch (cause) {
      this.fault('totalPages', cause);
    }
    return this.lastTotalPages;
  }

  /** Apart from the other figures, since every store asks for it. */
  get sparePages(): number {
    return this.driver.sparePages ? this.figure('sparePages') : 0;
  }

  figure(name: Figure): number {
    return this.driver[name] ? this.tolerating(name, 0, () => amount(this.driver[name]?.(this.pool))) : 0;
  }

  footprint(sizeBytes: number): number {
    return this.tolerating('footprint', sizeBytes, () =>
      amount(this.driver.footprint?.(this.pool, sizeBytes) ?? sizeBytes),
    );
  }

  compact(maxPages: number): number {
    return this.tolerating('compact', 0, () => amount(this.driver.compact?.(this.pool, maxPages) ?? 0));
  }

  stats(): Record<string, unknown> {
    return this.tolerating('stats', {}, () => JSON.parse(JSON.stringify(this.driver.stats?.(this.pool) ?? {})));
  }

  malloc(sizeBytes: number): Handle | MallocError {
    try {
      const answer: unknown = this.driver.malloc(this.pool, sizeBytes);
      if (isHandle(answer) || answer === 'ENOMEM' || answer === 'ENOSPC') return answer;
      throw new TypeError(`it answered ${String(answer)} for ${sizeBytes} bytes`);
    } catch (cause) {
      throw this.fault('malloc', cause);
    }
  }

  /** Frees the handle if the write fails. */
  write(handle: Handle, data: Uint8Array): void {
    try {
      this.driver.write(this.pool, handle, data);
    } catch (cause) {
      this.free(handle);
      throw this.fault('write', cause);
    }
  }

  /** Decodes the object into `target`, and tells whether it filled that exactly. */
  read(handle: Handle, length: number, encoding: number, target: Uint8Array): boolean {
    try {
      const memory = this.driver.readBegin(this.pool, handle);
      // Native code is about to read these bytes, so the answer must really be bytes.
      const isWhole = isUint8Array(memory) && decode(encoding, memory, length, target);
      this.driver.readEnd(this.pool, handle, memory);
      return isWhole;
    } catch (cause) {
      throw this.fault('read', cause);
    }
  }

  free(handle: Handle): void {
    try {
      this.driver.free(this.pool, handle);
    } catch (cause) {
      this.fault('free', cause);
    }
  }

  destroy(): void {
    this.tolerating('destroy', undefined, () => this.driver.destroy(this.pool));
  }

  check(): void {
    this.driver.check?.(this.pool);
  }

  private tolerating<T>(call: string, fallback: T, attempt: () => T): T {
    try {
      return attempt();
    } catch (cause) {
      this.fault(call, cause);
      return fallback;
    }
  }

  private fault(call: string, cause: unknown): ZswapError {
    const message = `Driver ${this.driver.type} failed in ${call}: ${messageOf(cause)}`;
    const fault = new ZswapError('driver_failed', message, { cause });
    this.onFault(fault);
    return fault;
  }
}

function isHandle(answer: unknown): answer is Handle {
  return typeof answer === 'number' ? Number.isFinite(answer) : typeof answer === 'object' && answer !== null;
}

function amount(answer: unknown): number {
  if (typeof answer === 'number' && answer >= 0 && answer < Infinity) return answer;
  throw new TypeError(`it answered ${String(answer)}`);
}
