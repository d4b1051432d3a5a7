import { dirname } from 'node:path';
import { messageOf, PAGE_SIZE, type Files } from '#system';
import type { DeviceParts } from '../devices/device-parts.js';
import { FOLIO_BYTES } from '../limits.js';
import type { Log } from '../log.js';
import type { PoolLimit } from '../policy/pool-limit.js';
import type { StateFile } from './state-file.js';

/** The most that a saved page takes besides its bytes, and what a file takes besides its pages. */
const RECORD_BYTES = 25;
/** What an encrypted record's serial adds to that. */
const SERIAL_BYTES = 8;
const FILE_BYTES = 2 * PAGE_SIZE;
/** For markers and a program's own small files, which are written at a start, when nothing is left to save. */
const SPARE_BYTES = 64 * PAGE_SIZE;
/** Writeback shrinks a pool by about a tenth, and new pages then fill that again. */
const REFILL_FACTOR = 1.125;

interface Folder {
  readonly stateFiles: Map<DeviceParts, StateFile>;
  fileSystem?: number;
  freeBytes?: number;
  problem?: string;
}

/** What saving takes: for the pages' bytes now, for those at most, and for the records around them. */
interface Need {
  dataBytes: number;
  mostDataBytes: number;
  recordBytes: number;
}

/** A folder of saved pages, as it was last measured. */
export interface RoomOutlook {
  readonly path: string;
  /** Why a stop would lose pages now. */
  readonly problem?: string;
  /** What is free, with what the files of the last stop will give back. */
  readonly roomBytes: number;
  /** What saving takes once the pool is as full as the devices can make it. */
  readonly fullBytes: number;
}

/** Keeps backing stores from taking the room that saving will need, and notices when that room is missing. */
export class SavingRoom {
  private readonly folders = new Map<string, Folder>();

  constructor(
    private readonly limit: PoolLimit,
    private readonly files: Files,
    private readonly log: Log,
  ) {}

  async add(device: DeviceParts, stateFile: StateFile): Promise<void> {
    const path = dirname(stateFile.path);
    const folder: Folder = this.folders.get(path) ?? { stateFiles: new Map() };
    this.folders.set(path, folder);
    folder.stateFiles.set(device, stateFile);
    if (folder.fileSystem === undefined) await this.measure(path, folder);
  }

  delete(device: DeviceParts): void {
    for (const [path, { stateFiles }] of this.folders) {
      if (stateFiles.delete(device) && stateFiles.size === 0) this.folders.delete(path);
    }
  }

  /** Why the device's pages could not be saved now, if they could not. */
  problemOf(device: DeviceParts, stateFile: StateFile): string | undefined {
    const problem = this.folders.get(dirname(stateFile.path))?.problem;
    return problem && needOf(device, stateFile).recordBytes > 0 ? problem : undefined;
  }

  /**
   * The bytes that backing stores must leave free on a file system. That is room for a full pool, as long as the file
   * system has so much. Where it has less, reserving it would stop all writeback, so the pages in RAM now are what counts.
   */
  reservedBytes(fileSystem: number): number {
    if (![...this.folders.values()].some((folder) => folder.fileSystem === fileSystem)) return 0;
    const { dataBytes, mostDataBytes, recordBytes, freeBytes } = this.needOn(fileSystem);
    const fullBytes = Math.min(mostDataBytes, this.limit.maxBytes);
    const expectedBytes = freeBytes >= fullBytes ? fullBytes : Math.min(fullBytes, dataBytes * REFILL_FACTOR);
    const sizeBytes = Math.ceil(Math.max(dataBytes, expectedBytes));
    // One folio may overshoot the limit.
    return sizeBytes + Math.min(sizeBytes, FOLIO_BYTES) + recordBytes + SPARE_BYTES;
  }

  /** Touches no disk. */
  outlooks(): RoomOutlook[] {
    return [...this.folders].map(([path, { stateFiles, freeBytes = 0, problem }]) => {
      let [roomBytes, mostDataBytes, recordBytes] = [freeBytes, 0, 0];
      for (const [device, stateFile] of stateFiles) {
        const { slots, usage, link } = device;
        if (stateFile.hasSnapshot) roomBytes += usage.chargedBytes;
        if (!link?.image) mostDataBytes += Math.min(slots.count * PAGE_SIZE, usage.limitBytes);
        recordBytes += needOf(device, stateFile).recordBytes;
      }
      return { path, problem, roomBytes, fullBytes: Math.min(mostDataBytes, this.limit.maxBytes) + recordBytes };
    });
  }

  async check(): Promise<void> {
    for (const [path, folder] of this.folders) await this.measure(path, folder);
  }

  private async measure(path: string, folder: Folder): Promise<void> {
    let cause: string | undefined;
    try {
      Object.assign(folder, await this.files.roomIn(path));
      const { dataBytes, recordBytes, freeBytes } = this.needOn(folder.fileSystem as number);
      const [neededMib, freeMib] = [Math.ceil((dataBytes + recordBytes) / 2 ** 20), Math.floor(freeBytes / 2 ** 20)];
      if (dataBytes + recordBytes > freeBytes)
        cause = `saving needs ${neededMib} MiB, and ${path} has ${freeMib} MiB free`;
    } catch (error) {
      cause = messageOf(error);
    }
    const problem = cause && `A stop would lose pages: ${cause}`;
    if (problem && !folder.problem) this.log('error', problem);
    if (!problem && folder.problem) this.log('info', `Pages can be saved in ${path} again`);
    folder.problem = problem;
  }

  private needOn(fileSystem: number): Need & { freeBytes: number } {
    const total = { dataBytes: 0, mostDataBytes: 0, recordBytes: 0, freeBytes: 0 };
    for (const folder of this.folders.values()) {
      if (folder.fileSystem !== fileSystem) continue;
      total.freeBytes = folder.freeBytes as number;
      for (const [device, stateFile] of folder.stateFiles) {
        const { dataBytes, mostDataBytes, recordBytes } = needOf(device, stateFile);
        total.dataBytes += dataBytes;
        total.mostDataBytes += mostDataBytes;
        total.recordBytes += recordBytes;
      }
    }
    return total;
  }
}

/** A device that has not changed since it was saved needs nothing. An image needs room only for what it lacks. */
function needOf({ slots, usage, link }: DeviceParts, stateFile: StateFile): Need {
  const image = link?.image;
  const pageCount = image ? image.dirty.size + image.erased.size + image.suspect.size : slots.index.size;
  if (stateFile.hasSnapshot || pageCount === 0) return { dataBytes: 0, mostDataBytes: 0, recordBytes: 0 };
  const dataBytes = Math.min(usage.chargedBytes + usage.heldBytes, (image?.dirty.size ?? Infinity) * PAGE_SIZE);
  const mostDataBytes = image ? dataBytes : Math.min(slots.count * PAGE_SIZE, usage.limitBytes);
  const bytesPerPage = RECORD_BYTES + (stateFile.isEncrypted ? SERIAL_BYTES : 0);
  return { dataBytes, mostDataBytes, recordBytes: FILE_BYTES + pageCount * bytesPerPage };
}
