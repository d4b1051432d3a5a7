import type { OpenFile } from '#system';
import type { BlockReader } from './block-reader.js';
import type { SnapshotHeader } from './format.js';

/** Writes a device's pages to a file, and reads them back. */
export interface Snapshots {
  save(file: OpenFile, backing?: SnapshotHeader['backing']): Promise<void>;
  load(reader: BlockReader, header: SnapshotHeader): Promise<void>;
}
