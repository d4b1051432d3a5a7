import { isInPlace, type BackingStore } from '#backing';
import { PAGE_SIZE } from '#system';
import { RecordCipher } from '../cipher/record-cipher.js';
import { SaveCipher } from '../cipher/save-cipher.js';
import { BackingHealth } from '../devices/backing-health.js';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import { Folios } from '../devices/folios.js';
import { ImageLink } from '../devices/image-link.js';
import { PackedLink } from '../devices/packed-link.js';
import { SlotIndex } from '../devices/slot-index.js';
import { Slots } from '../devices/slots.js';
import { WritebackBudget } from '../devices/writeback-budget.js';
import { DeviceUsage } from '../pages/device-usage.js';
import { Intake } from '../policy/intake.js';
import { Closer } from '../saved-state/closer.js';
import { Encrypter } from '../saved-state/encrypter.js';
import { Keeper } from '../saved-state/keeper.js';
import { KeyNote } from '../saved-state/key-note.js';
import { Lifecycle, type Alone } from '../saved-state/lifecycle.js';
import { Opener } from '../saved-state/opener.js';
import { SnapshotLoader } from '../saved-state/snapshot-loader.js';
import { SnapshotSaver } from '../saved-state/snapshot-saver.js';
import type { Snapshots } from '../saved-state/snapshots.js';
import { StateFile } from '../saved-state/state-file.js';
import type { Core } from './core.js';
import type { DeviceOptions } from './device-options.js';
import { DeviceReports } from './device-reports.js';
import { Device } from './device.js';
import { Requests } from './requests.js';

/** Builds the parts of one device, from the lowest layer up, and gives each what it uses. Nothing is opened yet. */
export function assembleDevice(core: Core, options: DeviceOptions, newStore: () => BackingStore | undefined): Device {
  const { entries, accounts, contents, pages, pools, counters, cgroups, tables, log } = core;
  const { clock, files, bootId } = core.environment;
  const { name, afterCrash = 'refuse' } = options;
  const usage = core.leftDevices.get(name)?.usage ?? new DeviceUsage(name, pools, accounts.shared);
  const slots = new Slots(new SlotIndex(core.indexNodes, options.sizeBytes / PAGE_SIZE), usage, accounts, pages, clock);
  const budget = new WritebackBudget(clock);
  const health = new BackingHealth(name, clock, log);
  const parts: DeviceParts = { name, slots, usage, budget, health, home: cgroups.root, idleWritebackSeconds: Infinity };
  const key = core.encryption?.key;
  const newLink = (): BackingLink | undefined => {
    const store = newStore();
    const linkParts = {
      slots,
      budget,
      health,
      entries,
      pages,
      counters,
      clock,
      cipher: key && new RecordCipher(key, name),
    };
    if (!store || !isInPlace(store)) return store && new PackedLink(linkParts, store);
    return new ImageLink(linkParts, store, (options.backing as { path: string }).path, () => parts.home);
  };

  const folios = new Folios(parts, entries, contents, pages, core.promotion, clock);
  const intake = new Intake(parts, folios, core.admission, core.relief, entries, pages, pools, clock);
  const keyNote = new KeyNote(name, options.stateFile, core.encryption, files, log);
  const stateFile =
    options.stateFile === undefined ? undefined : new StateFile(options.stateFile, keyNote, files, core.logFault);
  const snapshots: Snapshots = {
    save: (file, backing) =>
      new SnapshotSaver(tables, parts, log, file, key && new SaveCipher(key, name)).save(backing),
    async load(reader, header) {
      await new SnapshotLoader(tables, core.dedup, cgroups, parts, reader, header).load();
      core.limit.excuse();
      core.admission.noteGrowth(usage, cgroups.root);
    },
  };
  const keeper = core.shared && new Keeper(parts, tables, core.shared, core.leftDevices, clock);
  const opener = new Opener(parts, stateFile, keyNote, snapshots, newLink, keeper, afterCrash, bootId, log);
  const closer = new Closer(parts, stateFile, snapshots, keeper, accounts, core.savingTurns, log);
  const encrypter = new Encrypter(parts, stateFile, keyNote, accounts);
  const requests = new Requests(slots, folios, intake, counters);
  const alone: Alone = (task) => requests.alone(task);
  return new Device(
    parts,
    requests,
    new Lifecycle(parts, stateFile, opener, closer, keeper, folios, alone, core.savingRoom, core.devices, clock, log),
    new DeviceReports(parts, entries, accounts, contents, counters, encrypter),
    encrypter,
    cgroups,
    core.reclaimer,
    core.recompressor,
    core.maintenance,
  );
}
