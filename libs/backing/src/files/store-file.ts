import { codeOf } from '#system';
import { BackingError } from '../store/backing-error.js';
import type { StoreContext } from '../store/backing-store.js';
import { LockedFile } from './locked-file.js';

export interface Opening<State> {
  /** Why a missing file is an error, and what to do about it. Without this, a missing file is created. */
  readonly ifMissing?: string;
  /** Checks the locked file, and builds what the store keeps about it. */
  prepare(file: LockedFile): Promise<State>;
}

/** A store's file and the state that goes with it, from opening to closing. It may be closed while it is still opening. */
export class StoreFile<State> {
  /** Set while the store is open. */
  current: State | undefined;

  private file: LockedFile | undefined;

  constructor(
    private readonly kind: string,
    private readonly path: string,
    private readonly context: StoreContext,
  ) {}

  /** Like `current`, for calls that fail if the store is not open. */
  get state(): State {
    if (!this.current) throw this.notOpen();
    return this.current;
  }

  /** A failure leaves no lock behind. */
  async open({ ifMissing, prepare }: Opening<State>): Promise<void> {
    const file = (this.file = new LockedFile(this.kind, this.path, this.context));
    try {
      await file.open({ create: !ifMissing }).catch((error: unknown) => {
        const isMissing = ifMissing && codeOf(error) === 'ENOENT';
        throw isMissing ? new BackingError(`The ${file.label} ${ifMissing}`, 'ENOENT') : error;
      });
      const state = await prepare(file);
      await file.spareReservedRoom();
      if (this.file !== file) throw this.notOpen();
      this.current = state;
    } catch (error) {
      // The first failure is the one to report.
      await file.close().catch(() => undefined);
      throw error;
    }
  }

  /** `lastSteps` runs only if the store was open. */
  async close(lastSteps?: (state: State) => Promise<void>): Promise<void> {
    const { file, current } = this;
    this.file = this.current = undefined;
    await file?.close(current && lastSteps ? () => lastSteps(current) : undefined);
  }

  private notOpen(): BackingError {
    return new BackingError(`The ${this.kind} ${this.path} is not open`, 'EBADF');
  }
}
