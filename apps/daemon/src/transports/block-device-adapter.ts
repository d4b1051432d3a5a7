import type { BlockDevice, Completion, Extent } from '#block-device';
import { PAGE_SIZE, type Device, type Refusal } from '#zswap';

/** The one place where a refusal becomes a wire code. Whatever the cache throws is an I/O error. */
function fail(refusal: Refusal | undefined): undefined {
  if (!refusal) return undefined;
  throw Object.assign(new Error(refusal.message), { code: refusal.reason === 'backing_failed' ? 'EIO' : 'ENOSPC' });
}

function completion(result: Refusal | undefined | Promise<Refusal | undefined>): Completion {
  return result instanceof Promise ? result.then(fail) : fail(result);
}

/** A device of the cache, as every protocol sees it. */
export class BlockDeviceAdapter implements BlockDevice {
  readonly sizeBytes: number;

  constructor(private readonly device: Device) {
    this.sizeBytes = device.sizeBytes;
  }

  read(offset: number, target: Uint8Array): Completion {
    return this.device.read(offset, target) as Completion;
  }

  write(offset: number, data: Uint8Array): Completion {
    return completion(this.device.write(offset, data));
  }

  async writeInTurns(offset: number, data: Uint8Array): Promise<void> {
    const isFolio = offset % PAGE_SIZE === 0 && data.length % PAGE_SIZE === 0;
    fail(await (isFolio ? this.device.storeInTurns(offset / PAGE_SIZE, data) : this.device.write(offset, data)));
  }

  zero(offset: number, length: number): Completion {
    return completion(this.device.zero(offset, length));
  }

  flush(): Completion {
    return this.device.flush() as Completion;
  }

  extentAt(offset: number, maxLength: number): Extent {
    return this.device.extentAt(offset, maxLength);
  }
}
