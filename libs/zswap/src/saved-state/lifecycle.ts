import type { BackingMemento } from '#backing';
import { messageOf, type OpenFile } from '#system';
import type { Core } from '../api/core.js';
import { ZswapError } from '../errors.js';
import { BlockReader } from './block-reader.js';
import { checkSameBacking, SnapshotLoader } from './snapshot-loader.js';
import { SnapshotSaver } from './snapshot-saver.js';
import type { StateFile } from './state-file.js';
import { InPlaceTier } from '../devices/image-link.js';
import { isBackingFailure } from '../devices/backing-link.js';
import type { Slots } from '../devices/slots.js';

/** An image has no identity to check. All that is known of it is that it was there. */
const USED_IMAGE: BackingMemento = { type: 'image' };

/** Opens a device from what its last run left, and puts it away again. */
export class Lifecycle {
  private isStoreOpen = false;

  constructor(
    private readonly core: Core,
    private readonly slots: Slots,
  ) {}

  /** Tells whether the device is whole. If it throws, the saved pages are as they were. */
  async open(afterCrash: 'refuse' | 'reset'): Promise<boolean> {
    const { stateFile, tier } = this.slots;
    try {
      await stateFile?.removeDraft();
      if (stateFile?.hasSnapshot) await this.restore(stateFile);
      else {
        const hasCrashed = stateFile?.showsCrash ?? false;
        await this.openStore(hasCrashed && tier instanceof InPlaceTier ? USED_IMAGE : undefined);
        if (hasCrashed && !this.survivesCrash(afterCrash)) return false;
        await this.save();
      }
      return true;
    } catch (error) {
      if (this.isStoreOpen) await tier?.store.close({ discard: false }).catch(() => undefined);
      await this.slots.abandon();
      throw error;
    }
  }

  /** Makes the saved pages match the device, on which nothing else may be going on. */
  async save(): Promise<void> {
    await this.slots.stateFile?.save((file) => new SnapshotSaver(this.core, this.slots, file).save());
  }

  /** Leaves everything ready for the next run. A device that has lost its pages saves nothing, and so stays that way. */
  async close(isWhole: boolean): Promise<void> {
    const { tier, stateFile } = this.slots;
    try {
      await tier?.flush()?.catch((error: unknown) => {
        if (!stateFile) throw error;
        this.core.log('error', `${messageOf(error)}; what the image lacks is kept in ${stateFile.path}`);
      });
      if (isWhole) await this.save();
      // A store that could not be sealed may still move records, which the snapshot has copies of and must outlive.
      this.slots.stateFile = undefined;
    } finally {
      await tier?.store.close({ discard: !stateFile });
    }
  }

  /** Deletes all that the device has, except an image, which the caller has flushed. */
  async destroy(): Promise<void> {
    const { tier, stateFile } = this.slots;
    await tier?.stop();
    try {
      await stateFile?.remove();
      await tier?.store.close({ discard: true });
    } finally {
      await this.slots.abandon();
    }
  }

  private survivesCrash(afterCrash: 'refuse' | 'reset'): boolean {
    const crashed = `Device ${this.slots.deviceName} was not shut down cleanly`;
    if (this.slots.tier instanceof InPlaceTier) {
      this.core.log('warn', `${crashed}; as on a disk, its image has what was flushed and may lack later writes`);
      return true;
    }
    if (afterCrash === 'reset')
      this.core.log('warn', `${crashed} and lost its pages; it starts empty (afterCrash: reset)`);
    return afterCrash === 'reset';
  }

  private async restore({ path }: StateFile): Promise<void> {
    let file: OpenFile | undefined;
    let needsStore = false;
    try {
      file = await this.core.files.open(path, 'r');
      const reader = new BlockReader(file);
      const header = await reader.readHeader();
      checkSameBacking(header, this.slots);
      needsStore = header.backing !== undefined;
      const { tier } = this.slots;
      await this.openStore(
        tier instanceof InPlaceTier && header.image === tier.path ? USED_IMAGE : header.backing?.memento,
      );
      await new SnapshotLoader(this.core, this.slots, reader, header).load();
    } catch (cause) {
      // Giving up the saved pages would not help a store that cannot be opened at all.
      if (isBackingFailure(cause) && !needsStore) throw cause;
      const problem = `Cannot restore device ${this.slots.deviceName} from ${path}: ${messageOf(cause)}`;
      const advice = 'The file is left as it was. Mend the cause, or move the file away to give up its pages';
      throw new ZswapError('bad_state_file', `${problem}. ${advice}`, { cause });
    } finally {
      await file?.close();
    }
  }

  private async openStore(memento?: BackingMemento): Promise<void> {
    try {
      await this.slots.tier?.open(memento);
    } catch (cause) {
      const message = `Cannot open the backing store of ${this.slots.deviceName}: ${messageOf(cause)}`;
      throw new ZswapError('backing_failed', message, { cause });
    }
    this.isStoreOpen = true;
  }
}
