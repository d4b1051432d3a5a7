import { messageOf, type Mutex } from '#system';
import { SYNC_PATIENCE_MS } from '../devices/backing-health.js';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import type { Log } from '../log.js';
import type { Accounts } from '../pages/accounts.js';
import type { SnapshotHeader } from './format.js';
import type { Keeper } from './keeper.js';
import type { Snapshots } from './snapshots.js';
import type { StateFile } from './state-file.js';

/** Leaves a device ready for the next run, with all its pages, whatever state its backing store is in. */
export class Closer {
  /** @param turns shared by all devices, which write their files one at a time: descriptors and room may be short */
  constructor(
    private readonly device: DeviceParts,
    private readonly stateFile: StateFile | undefined,
    private readonly snapshots: Snapshots,
    private readonly keeper: Keeper | undefined,
    private readonly accounts: Accounts,
    private readonly turns: Mutex,
    private readonly log: Log,
  ) {}

  /**
   * Throws only if pages could not be saved. A device that has lost its pages saves nothing, and so stays that way. With
   * `staysInMemory`, a device that the next process would find in shared memory is not saved either.
   */
  async close(isWhole: boolean, staysInMemory: boolean): Promise<void> {
    const { stateFile, keeper } = this;
    const { name, link, health } = this.device;
    try {
      // A flush takes no slots, so the drain has not waited for it. Without this, closing the store would fail it.
      if (staysInMemory && link?.image) await health.outlast(link.image.settled());
      keeper?.refresh();
      if (!(staysInMemory && keeper?.keepsPages)) await this.putAway(isWhole);
    } finally {
      await link?.close(!stateFile && !keeper?.keepsPages).catch((error: unknown) => {
        this.log('warn', `Cannot close the backing store of ${name}: ${messageOf(error)}`);
      });
    }
  }

  private async putAway(isWhole: boolean): Promise<void> {
    const { stateFile } = this;
    const { slots, link } = this.device;
    await this.patiently(Promise.resolve(link?.flush())).catch((error: unknown) => {
      if (!stateFile) throw error;
      this.log('error', `${messageOf(error)}; what the image lacks is kept in ${stateFile.path}`);
    });
    if (isWhole && stateFile) await this.saveUnlessIntact(stateFile);
    // If the store could not be sealed, it may still move records. The snapshot has copies of those, and must stay.
    slots.savedCopy = undefined;
    this.keeper?.withdraw();
  }

  private async saveUnlessIntact(stateFile: StateFile): Promise<void> {
    const { usage, link } = this.device;
    try {
      const needsStore = link && !link.image && this.accounts.tallyOf(usage).backed > 0;
      await (needsStore ? this.saveWith(stateFile, link) : this.write(stateFile));
    } catch (error) {
      if (!stateFile.isIntact) throw error;
      this.log('warn', `${messageOf(error)}. The last save is still current`);
    }
  }

  /**
   * The pages in the store stay there if it confirms that it has them. If not, as when its file was deleted, they are
   * copied out. If that fails too, they stay there unconfirmed, and their checksums will tell which ones are whole.
   */
  private async saveWith(stateFile: StateFile, { store, health }: BackingLink): Promise<void> {
    const { name } = this.device;
    const memento = await this.patiently(health.watch(() => store.seal())).catch((error: unknown) => {
      this.log('warn', `${messageOf(error)}; saving the backed pages of ${name} with the others`);
    });
    if (memento) return this.write(stateFile, { type: store.type, memento });
    await this.write(stateFile).catch((error: unknown) => {
      this.log(
        'error',
        `${messageOf(error)}; the backed pages of ${name} stay in their store, which may have lost some`,
      );
      return this.write(stateFile, { type: store.type, memento: store.sealAtOnce() });
    });
  }

  private write(stateFile: StateFile, backing?: SnapshotHeader['backing']): Promise<void> {
    return this.turns.run(() =>
      this.device.health.outlast(stateFile.save((file) => this.snapshots.save(file, backing))),
    );
  }

  private patiently<T>(work: Promise<T>): Promise<T> {
    return this.device.health.outlast(work, SYNC_PATIENCE_MS);
  }
}
