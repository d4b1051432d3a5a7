import type { BackingMemento } from '#backing';
import { codeOf, messageOf, type OpenFile } from '#system';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import { isBackingFailure, ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import { BlockReader } from './block-reader.js';
import type { SnapshotHeader } from './format.js';
import type { Keeper } from './keeper.js';
import type { KeyNote } from './key-note.js';
import type { LeftDevice } from './left-device.js';
import { checkSameBacking } from './snapshot-loader.js';
import type { Snapshots } from './snapshots.js';
import type { Marker, StateFile } from './state-file.js';

/** An image has no identity to check. All that is known of it is that it was there. */
const USED_IMAGE: BackingMemento = { type: 'image' };
/** How a store says that it no longer has the pages that a memento is about. */
const LOSS_CODES = ['ENOENT', 'ESTALE'];

export type AfterCrash = 'refuse' | 'reset' | 'resetAfterReboot';

/** Opens a device from what its last run left. A try that fails leaves the files as they were, and the device empty. */
export class Opener {
  /** How far the last try came. */
  stage: 'begun' | 'store lost' | 'loading' = 'begun';

  constructor(
    private readonly device: DeviceParts,
    private readonly stateFile: StateFile | undefined,
    private readonly keyNote: KeyNote,
    private readonly snapshots: Snapshots,
    private readonly newLink: () => BackingLink | undefined,
    private readonly keeper: Keeper | undefined,
    private readonly afterCrash: AfterCrash,
    private readonly bootId: string | undefined,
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
    return this.attempt(async () => {
      await this.openStore();
      this.keeper?.begin();
      await task();
    });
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
    await this.stateFile?.save((file) => this.snapshots.save(file), true);
  }

  /** Tells the next start what it needs to know after a crash. It must come before the device's first change. */
  async announce(): Promise<void> {
    const { keeper, bootId } = this;
    await this.keyNote.update();
    if (!keeper && this.afterCrash !== 'resetAfterReboot') return;
    try {
      await this.stateFile?.mark({ version: 1, bootId, token: keeper?.token });
      keeper?.announce();
    } catch (error) {
      this.log('warn', `${messageOf(error)}. A crash would lose the pages of ${this.device.name}`);
    }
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
      this.keeper?.giveUp();
      device.link = device.slots.backing = undefined;
      throw error;
    }
  }

  private async openAsLeft(): Promise<boolean> {
    const { stateFile, keeper } = this;
    const { name, link } = this.device;
    await this.keyNote.check();
    await stateFile?.removeDraft();
    const found = stateFile?.inspect() ?? 'nothing';
    if (found === 'nothing' && !keeper?.left) this.keyNote.noteNew();
    const needsMarker = keeper?.left || (found === 'crash' && this.afterCrash === 'resetAfterReboot');
    const marker = needsMarker ? await stateFile?.readMarker() : undefined;
    // Files that do not name what is in shared memory come from a later run.
    const isMeant = found === 'nothing' || marker?.token === keeper?.left?.note.token;
    const left = isMeant ? keeper?.left : undefined;
    if (keeper && left?.fate === 'whole') {
      await this.openFor(
        'shared memory',
        async () => keeper.headerOf(left),
        () => keeper.takeUp(left),
      );
      if (found === 'snapshot') await this.keyNote.examineSave();
      if (found === 'nothing') this.log('warn', `Device ${name} has no state file, but has its pages in shared memory`);
      return true;
    }
    if (left && found !== 'snapshot') this.explain(left);
    keeper?.begin();
    if (found === 'snapshot') return this.restore(stateFile as StateFile).then(() => true);

    const hasCrashed = found === 'crash' || left !== undefined;
    await this.openStore(hasCrashed && link?.image ? USED_IMAGE : undefined);
    if (hasCrashed && !this.survivesCrash(marker)) return false;
    await this.save();
    return true;
  }

  /** Says why shared memory does not have the device's pages. */
  private explain({ fate }: LeftDevice): void {
    const { name, link } = this.device;
    if (fate === 'unrecoverable')
      return this.log('error', `Device ${name} had pages with a driver that cannot recover`);
    const damage = `What device ${name} has in shared memory is damaged`;
    if (!link?.image) return this.log('error', damage);
    const advice = 'Its image has what was flushed. To go on with that, stop and free the shared memory';
    throw new ZswapError('bad_state_file', `${damage}. ${advice}`);
  }

  private survivesCrash(marker: Partial<Marker> | undefined): boolean {
    const { afterCrash, bootId } = this;
    const crashed = `Device ${this.device.name} was not shut down cleanly`;
    if (this.device.link?.image) {
      this.log('warn', `${crashed}; as on a disk, its image has what was flushed and may lack later writes`);
      return true;
    }
    const hasRebooted = bootId !== undefined && marker?.bootId !== undefined && marker.bootId !== bootId;
    if (afterCrash === 'refuse' || (afterCrash === 'resetAfterReboot' && !hasRebooted)) return false;
    this.log('warn', `${crashed} and lost its pages; it starts empty (afterCrash: ${afterCrash})`);
    return true;
  }

  private async restore(stateFile: StateFile): Promise<void> {
    let file: OpenFile | undefined;
    let reader: BlockReader;
    const readHeader = async (): Promise<SnapshotHeader> => {
      file = await stateFile.open();
      reader = new BlockReader(file, this.device.name, this.keyNote.encryption?.key);
      const header = await reader.readHeader();
      if (!reader.isEncrypted) this.keyNote.admitPlainSave();
      return header;
    };
    try {
      await this.openFor(stateFile.path, readHeader, (header) => this.snapshots.load(reader, header));
    } finally {
      await file?.close();
    }
  }

  /** Opens the backing store that belongs with the pages in `source`, and then has them loaded. */
  private async openFor(
    source: string,
    readHeader: () => Promise<SnapshotHeader>,
    load: (header: SnapshotHeader) => Promise<void>,
  ): Promise<void> {
    const { name, link } = this.device;
    let needsStore = false;
    try {
      const header = await readHeader();
      checkSameBacking(header, link);
      needsStore = header.backing !== undefined;
      await this.openStore(link?.image && header.image === link.image.path ? USED_IMAGE : header.backing?.memento);
      this.stage = 'loading';
      await load(header);
    } catch (cause) {
      if (isBackingFailure(cause)) {
        // Giving up the saved pages would not help a store that cannot be opened at all.
        if (!needsStore) throw cause;
        if (LOSS_CODES.includes(codeOf(cause.cause) ?? '')) this.stage = 'store lost';
      }
      const problem = `Cannot restore device ${name} from ${source}: ${messageOf(cause)}`;
      throw new ZswapError('bad_state_file', `${problem}. It is left as it was`, { cause });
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
