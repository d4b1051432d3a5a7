import type { BackingMemento } from '#backing';
import { messageOf, type OpenFile } from '#system';
import type { DeviceParts } from '../devices/device-parts.js';
import { isBackingFailure, ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import { BlockReader } from './block-reader.js';
import type { SnapshotHeader } from './format.js';
import { checkSameBacking } from './snapshot-loader.js';
import type { StateFile } from './state-file.js';

/** An image has no identity to check. All that is known of it is that it was there. */
const USED_IMAGE: BackingMemento = { type: 'image' };

/** Writes a device's pages to a file, and reads them back. */
export interface Snapshots {
  save(file: OpenFile): Promise<void>;
  load(reader: BlockReader, header: SnapshotHeader): Promise<void>;
}

/** Opens a device from what its last run left, and puts it away again. */
export class Lifecycle {
  private isStoreOpen = false;

  constructor(
    private readonly device: DeviceParts,
    private readonly stateFile: StateFile | undefined,
    private readonly snapshots: Snapshots,
    private readonly log: Log,
  ) {
    device.slots.savedCopy = stateFile;
  }

  /** Tells whether the device is whole. If it throws, the saved pages are as they were. */
  async open(afterCrash: 'refuse' | 'reset'): Promise<boolean> {
    const { stateFile } = this;
    const { slots, link } = this.device;
    try {
      await stateFile?.removeDraft();
      if (stateFile?.hasSnapshot) await this.restore(stateFile);
      else {
        const hasCrashed = stateFile?.showsCrash ?? false;
        await this.openStore(hasCrashed && link?.image ? USED_IMAGE : undefined);
        if (hasCrashed && !this.survivesCrash(afterCrash)) return false;
        await this.save();
      }
      return true;
    } catch (error) {
      if (this.isStoreOpen) await link?.store.close({ discard: false }).catch(() => undefined);
      await slots.abandon();
      throw error;
    }
  }

  /** Makes the saved pages match the device, on which nothing else may be going on. */
  async save(): Promise<void> {
    await this.stateFile?.save((file) => this.snapshots.save(file));
  }

  /** Leaves everything ready for the next run. A device that has lost its pages saves nothing, and so stays that way. */
  async close(isWhole: boolean): Promise<void> {
    const { stateFile } = this;
    const { slots, link } = this.device;
    try {
      await link?.flush()?.catch((error: unknown) => {
        if (!stateFile) throw error;
        this.log('error', `${messageOf(error)}; what the image lacks is kept in ${stateFile.path}`);
      });
      if (isWhole) await this.save();
      // If the store could not be sealed, it may still move records. The snapshot has copies of those, and must stay.
      slots.savedCopy = undefined;
    } finally {
      await link?.store.close({ discard: !stateFile });
    }
  }

  /** Deletes all that the device has, except an image, which the caller has flushed. */
  async destroy(): Promise<void> {
    const { slots, link } = this.device;
    await link?.stop();
    try {
      await this.stateFile?.remove();
      await link?.store.close({ discard: true });
    } finally {
      await slots.abandon();
    }
  }

  private survivesCrash(afterCrash: 'refuse' | 'reset'): boolean {
    const crashed = `Device ${this.device.name} was not shut down cleanly`;
    if (this.device.link?.image) {
      this.log('warn', `${crashed}; as on a disk, its image has what was flushed and may lack later writes`);
      return true;
    }
    if (afterCrash === 'reset') this.log('warn', `${crashed} and lost its pages; it starts empty (afterCrash: reset)`);
    return afterCrash === 'reset';
  }

  private async restore(stateFile: StateFile): Promise<void> {
    const { name, link } = this.device;
    let file: OpenFile | undefined;
    let needsStore = false;
    try {
      file = await stateFile.open();
      const reader = new BlockReader(file);
      const header = await reader.readHeader();
      checkSameBacking(header, link);
      needsStore = header.backing !== undefined;
      await this.openStore(link?.image && header.image === link.image.path ? USED_IMAGE : header.backing?.memento);
      await this.snapshots.load(reader, header);
    } catch (cause) {
      // Giving up the saved pages would not help a store that cannot be opened at all.
      if (isBackingFailure(cause) && !needsStore) throw cause;
      const problem = `Cannot restore device ${name} from ${stateFile.path}: ${messageOf(cause)}`;
      const advice = 'The file is left as it was. Mend the cause, or move the file away to give up its pages';
      throw new ZswapError('bad_state_file', `${problem}. ${advice}`, { cause });
    } finally {
      await file?.close();
    }
  }

  private async openStore(memento?: BackingMemento): Promise<void> {
    try {
      await this.device.link?.open(memento);
    } catch (cause) {
      const message = `Cannot open the backing store of ${this.device.name}: ${messageOf(cause)}`;
      throw new ZswapError('backing_failed', message, { cause });
    }
    this.isStoreOpen = true;
  }
}
