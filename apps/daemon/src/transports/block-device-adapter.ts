import type { BlockDevice, Completion, Extent, ZeroOptions } from '#block-device';
import { PAGE_SIZE, ZswapError, type Device, type Refusal } from '#zswap';
import { TrimHistory } from '../devices/trim-history.js';

/** By the cache's reason. Any other refusal is `ENOSPC`, and any other error an I/O error. */
const CODES: Readonly<Record<string, string>> = { backing_failed: 'EIO', backlog: 'EAGAIN', closed: 'ESHUTDOWN' };

function refuse(refusal: Refusal | undefined): undefined {
  if (!refusal) return undefined;
  throw Object.assign(new Error(refusal.message), { code: CODES[refusal.reason] ?? 'ENOSPC' });
}

function fail(error: unknown): never {
  if (!(error instanceof ZswapError)) throw error;
  throw Object.assign(new Error(error.message, { cause: error }), { code: CODES[error.reason] });
}

function completion(result: Refusal | undefined | Promise<Refusal | undefined>): Completion {
  return result instanceof Promise ? result.then(refuse, fail) : refuse(result);
}

/** A device of the cache, as every protocol sees it. */
export class BlockDeviceAdapter implements BlockDevice {
  private readonly history: TrimHistory;

  constructor(private readonly device: Device) {
    this.history = TrimHistory.of(device);
  }

  get sizeBytes(): number {
    return this.device.sizeBytes;
  }

  read(offset: number, target: Uint8Array): Completion {
    try {
      return (this.device.read(offset, target) as Completion)?.catch(fail);
    } catch (error) {
      fail(error);
    }
  }

  write(offset: number, data: Uint8Array): Completion {
    try {
      this.beginWrite(offset, data.length);
      return completion(this.device.write(offset, data));
    } catch (error) {
      fail(error);
    }
  }

  async writeInTurns(offset: number, data: Uint8Array): Promise<void> {
    const isFolio = offset % PAGE_SIZE === 0 && data.length % PAGE_SIZE === 0;
    if (!isFolio) return this.write(offset, data);
    try {
      this.beginWrite(offset, data.length);
    } catch (error) {
      fail(error);
    }
    await completion(this.device.storeInTurns(offset / PAGE_SIZE, data));
  }

  zero(offset: number, length: number, options?: ZeroOptions): Completion {
    try {
      this.history.noteTrim(offset, length);
      return completion(this.device.zero(offset, length, options));
    } catch (error) {
      fail(error);
    }
  }

  flush(): Completion {
    try {
      return (this.device.flush() as Completion)?.catch(fail);
    } catch (error) {
      fail(error);
    }
  }

  extentAt(offset: number, maxLength: number): Extent {
    try {
      return this.device.extentAt(offset, maxLength);
    } catch (error) {
      fail(error);
    }
  }

  /** The session tries again for as long as the device is backlogged, so that must not count as a failed store. */
  private beginWrite(offset: number, length: number): void {
    this.device.checkBacklog();
    this.history.noteWrite(offset, length);
  }
}
