import type { BackingMemento } from '#backing';
import { codeOf, messageOf, type OpenFile } from '#system';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import { isBackingFailure, ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import { BlockReader } from './block-reader.js';
import { checkSameBacking } from './snapshot-loader.js';
import type { Snapshots } from './snapshots.js';
import type { StateFile } from './state-file.js';

/** An image has no identity to check. All that is known of it is that it was there. */
const USED_IMAGE: BackingMemento = { type: 'image' };
/** How a store says that it no longer has the pages that a memento is about. */
const LOSS_CODES = ['ENOENT', 'ESTALE'];

/** Opens a device from what its last run left. A try that fails leaves the files as they were, and the device empty. */
export class Opener {
  /** How far the last try came. */
  stage: 'begun' | 'store lost' | 'loading' = 'begun';

  constructor(
    private readonly device: DeviceParts,
    private readonly stateFile: StateFile | undefined,
    private readonly snapshots: Snapshots,
    private readonly newLink: () => BackingLink | undefined,
    private readonly afterCrash: 'refuse' | 'reset',
    private readonly log: Log,
  ) {}

  /** Tells whether the device is whole. */
  async open(): Promise<boolean> {
    try {
      return await this.attempt(() => this.openAsLeft());
    } catch (error) {
      if (this.stage !== 'store lost' || this.afterCrash !== 'reset') throw error;
      await this.openAfresh(() => this.save());
      const cause = messageOf((error as Error).cause);
      this.log('warn', `${cause}. Device ${this.device.name} has lost its pages, and starts empty (afterCrash: reset)`);
      return true;
    }
  }

  /** Opens the backing store without regard to the saved pages, and runs `task` as part of the same try. */
  openAfresh(task: () => Promise<void>): Promise<void> {
    return this.attempt(() => this.openStore().then(task));
  }

  /** Deletes what the store of a device that is not open has. An image is the user's own, and is not even opened. */
  discardStore(): Promise<void> {
    return this.attempt(async () => {
      if (this.device.link?.image) return;
      await this.openStore();
      await this.device.link?.close(true);
    });
  }

  /** Makes the saved pages match a device that is empty, or whose image has all its pages. */
  async save(): Promise<void> {
    await this.stateFile?.save((file) => this.snapshots.save(file));
  }

  private async attempt<T>(task: () => Promise<T>): Promise<T> {
    const { device } = this;
    this.stage = 'begun';
    device.link = device.slots.backing = this.newLink();
    try {
      return await task();
    } catch (error) {
      await device.link?.close(false).catch(() => undefined);
      await device.slots.abandon();
      device.link = device.slots.backing = undefined;
      throw error;
    }
  }

  private async openAsLeft(): Promise<boolean> {
    const { stateFile } = this;
    await stateFile?.removeDraft();
    const found = stateFile?.inspect();
    if (found === 'snapshot') await this.restore(stateFile as StateFile);
    else {
      await this.openStore(found === 'crash' && this.device.link?.image ? USED_IMAGE : undefined);
      if (found === 'crash' && !this.survivesCrash()) return false;
      await this.save();
    }
    return true;
  }

  private survivesCrash(): boolean {
    const crashed = `Device ${this.device.name} was not shut down cleanly`;
    if (this.device.link?.image) {
      this.log('warn', `${crashed}; as on a disk, its image has what was flushed and may lack later writes`);
      return true;
    }
    if (this.afterCrash === 'refuse') return false;
    this.log('warn', `${crashed} and lost its pages; it starts empty (afterCrash: reset)`);
    return true;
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
      this.stage = 'loading';
      await this.snapshots.load(reader, header);
    } catch (cause) {
      if (isBackingFailure(cause)) {
        // Giving up the saved pages would not help a store that cannot be opened at all.
        if (!needsStore) throw cause;
        if (LOSS_CODES.includes(codeOf(cause.cause) ?? '')) this.stage = 'store lost';
      }
      const problem = `Cannot restore device ${name} from ${stateFile.path}: ${messageOf(cause)}`;
      throw new ZswapError('bad_state_file', `${problem}. The file is left as it was`, { cause });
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
  }
}
