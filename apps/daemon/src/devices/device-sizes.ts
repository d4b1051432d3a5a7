import { mkdir, rm, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { messageOf } from '#system';
import { ZswapError } from '#zswap';
import { LIMITS } from '#zswap/internal';
import {
  backingPathOf,
  notedBytes,
  noteOf,
  sizeNoteFile,
  type PartNote,
  type SizeNote,
} from '../config/device-files.js';
import type { DeviceConfig } from '../config/schema.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { writeAtomically } from '../state/atomic-file.js';
import { StateFolder } from '../state/state-folder.js';
import { formatSize } from '../text/format-size.js';
import { bytesOf, percentIn } from '../values/value-types.js';

/** How long the disk of an image gets to tell its size. */
const PATIENCE_MS = 5000;

/** Finds a device's size: in the config, or else from its image, with the help of a note of the size it had last. */
@Injectable()
export class DeviceSizes {
  constructor(
    private readonly folder: StateFolder,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  async sizeOf(device: DeviceConfig): Promise<number> {
    if (typeof device.size === 'number') return device.size;
    if (device.size !== undefined) return this.partOfRam(device, device.size);
    const path = backingPathOf(device, this.folder.path) as string;
    const image = await Promise.race([
      stat(path).catch(() => undefined),
      sleep(PATIENCE_MS, undefined, { ref: false }),
    ]);
    const sizeBytes = image?.size || notedBytes(device, this.folder.path);
    if (sizeBytes > 0) return sizeBytes;
    throw new ZswapError('backing_failed', `The image of ${device.name}, ${path}, is missing or empty`);
  }

  /** A failure is only logged, since the note is not needed while the image is there and RAM stays as it is. */
  async note(device: DeviceConfig, sizeBytes: number): Promise<void> {
    const { path: stateDir } = this.folder;
    const last = noteOf(device.name, stateDir);
    if (typeof device.size === 'number') return last?.version === 2 ? this.forget(device.name) : undefined;
    const percent = percentIn(device.size);
    const note: SizeNote | PartNote =
      percent === undefined
        ? { version: 1, path: backingPathOf(device, stateDir) as string, sizeBytes }
        : { version: 2, percent, sizeBytes };
    if (isDeepStrictEqual(note, last)) return;
    try {
      await mkdir(this.folder.file('devices'), { recursive: true, mode: 0o700 });
      await writeAtomically(sizeNoteFile(device.name, stateDir), JSON.stringify(note));
    } catch (error) {
      this.logger.warn(messageOf(error));
    }
  }

  async forget(deviceName: string): Promise<void> {
    await rm(sizeNoteFile(deviceName, this.folder.path), { force: true }).catch(() => undefined);
  }

  /** With less RAM a device stays as large as it was, since its client has been told so and may have pages there. */
  private partOfRam({ name, backing }: DeviceConfig, part: string): number {
    const wantedBytes = Math.min(Math.max(1, bytesOf(part)), LIMITS.deviceBytes);
    const percent = percentIn(part) as number;
    const last = noteOf(name, this.folder.path);
    if (last?.version !== 2 || percent < last.percent) return wantedBytes;
    // An image does not grow with RAM either: a partition could not follow.
    const staysFixed = backing?.type === 'image' && percent === last.percent;
    const sizeBytes = staysFixed ? last.sizeBytes : Math.max(wantedBytes, last.sizeBytes);
    const [had, wanted] = [sizeBytes, wantedBytes].map(formatSize);
    if (had !== wanted) this.logger.info(`Device ${name} keeps its ${had}, though ${part} of RAM is now ${wanted}`);
    return sizeBytes;
  }
}
