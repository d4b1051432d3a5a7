export { MAX_SOCKET_DESCRIPTORS, VhostUserServer, type DiskSocket } from './server.js';
export type { VhostUserStats } from './stats.js';
export { whyUnsupported } from './system-calls.js';
