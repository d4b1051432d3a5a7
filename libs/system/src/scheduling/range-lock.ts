interface Holder {
  readonly firstSlot: number;
  readonly endSlot: number;
  readonly released: Promise<void>;
}

/**
 * Keeps requests on the same slots in their order of arrival while one of them waits for a backing store. A request
 * that completes at once never enters the lock.
 */
export class RangeLock {
  /** The data that waiting requests have copied. */
  heldBytes = 0;

  private readonly holders: Holder[] = [];

  get holderCount(): number {
    return this.holders.length;
  }

  isBusy(firstSlot: number, slotCount: number): boolean {
    for (const holder of this.holders) if (overlaps(holder, firstSlot, slotCount)) return true;
    return false;
  }

  /** Runs `task` once every earlier request on these slots has ended, and keeps later ones waiting. */
  enqueue<T>(firstSlot: number, slotCount: number, sizeBytes: number, task: () => Promise<T> | T): Promise<T> {
    return this.hold(firstSlot, slotCount, sizeBytes, this.vacated(firstSlot, slotCount).then(task));
  }

  /** Keeps later requests waiting for one that is under way. */
  hold<T>(firstSlot: number, slotCount: number, sizeBytes: number, running: Promise<T>): Promise<T> {
    const release = (): void => {
      this.holders.splice(this.holders.indexOf(holder), 1);
      this.heldBytes -= sizeBytes;
    };
    const holder: Holder = { firstSlot, endSlot: firstSlot + slotCount, released: running.then(release, release) };
    this.holders.push(holder);
    this.heldBytes += sizeBytes;
    // A fresh promise, so that a failure which the caller ignores is still reported as unhandled.
    return holder.released.then(() => running);
  }

  /** Waits for the requests that are on these slots now. It counts as a holder, but keeps nobody waiting. */
  standBy(firstSlot: number, slotCount: number, sizeBytes: number): Promise<unknown> {
    return this.hold(0, 0, sizeBytes, this.vacated(firstSlot, slotCount));
  }

  /** Resolves when the requests that are on these slots now have ended. */
  private vacated(firstSlot: number, slotCount: number): Promise<unknown> {
    const awaited: Promise<void>[] = [];
    for (let index = this.holders.length - 1; index >= 0; index--) {
      const holder = this.holders[index];
      if (!overlaps(holder, firstSlot, slotCount)) continue;
      awaited.push(holder.released);
      // One that covers the whole range waits for all the earlier ones itself.
      if (holder.firstSlot <= firstSlot && holder.endSlot >= firstSlot + slotCount) break;
    }
    return Promise.all(awaited);
  }
}

function overlaps(holder: Holder, firstSlot: number, slotCount: number): boolean {
  return holder.firstSlot < firstSlot + slotCount && firstSlot < holder.endSlot;
}
