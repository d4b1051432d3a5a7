export type { BlockDevice, Completion, ExportCatalog, Extent, OpenExport, Peer } from './block-device.js';
export type { NbdLimits } from './limits.js';
export { NbdServer, type NbdServerOptions, type NbdTls } from './server.js';
export type { NbdCommandName, NbdStats } from './stats.js';
