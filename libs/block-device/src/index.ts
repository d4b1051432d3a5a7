export type { BlockDevice, Completion, ExportCatalog, Extent, OpenExport, Peer, ZeroOptions } from './block-device.js';
export { Scheduler } from './scheduler.js';
export { abandoned, Session, type Arrival, type Client } from './session.js';
export { TurnShare } from './turn-share.js';
export { nextTicket, WriteOrder } from './write-order.js';
