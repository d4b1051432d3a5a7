export type { BlockDevice, Completion, ExportCatalog, Extent, OpenExport, Peer } from './block-device.js';
export { Scheduler } from './scheduler.js';
export { TurnShare } from './turn-share.js';
