export type { NbdLimits } from './limits.js';
export { NbdServer, type NbdServerOptions, type NbdTls } from './server.js';
export type { NbdCommandName, NbdStats } from './stats.js';
