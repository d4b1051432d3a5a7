import { mkdir, rm, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import { messageOf } from '#system';
import { ZswapError } from '#zswap';
import { backingPathOf, notedBytes, sizeNoteFile, type SizeNote } from '../config/device-files.js';
import type { DeviceConfig } from '../config/schema.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { writeAtomically } from '../state/atomic-file.js';
import { StateFolder } from '../state/state-folder.js';

/** How long the disk of an image gets to tell its size. */
const PATIENCE_MS = 5000;

/** Finds a device's size: in the config, or else from its image, or else from the note of the image's last size. */
@Injectable()
export class DeviceSizes {
  constructor(
    private readonly folder: StateFolder,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  async sizeOf(device: DeviceConfig): Promise<number> {
    if (device.size !== undefined) return device.size;
    const path = backingPathOf(device, this.folder.path) as string;
    const image = await Promise.race([
      stat(path).catch(() => undefined),
      sleep(PATIENCE_MS, undefined, { ref: false }),
    ]);
    const sizeBytes = image?.size || notedBytes(device, this.folder.path);
    if (sizeBytes > 0) return sizeBytes;
    throw new ZswapError('backing_failed', `The image of ${device.name}, ${path}, is missing or empty`);
  }

  /** A failure is only logged, since the note is not needed while the image is there. */
  async note(device: DeviceConfig, sizeBytes: number): Promise<void> {
    const { path: stateDir } = this.folder;
    if (device.size !== undefined || notedBytes(device, stateDir) === sizeBytes) return;
    const note: SizeNote = { version: 1, path: backingPathOf(device, stateDir) as string, sizeBytes };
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
}
