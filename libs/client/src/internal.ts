// What the daemon and the command line share with the client. None of it is exported from the package.
export { foliosOf, PAGE_BYTES, type Folio } from './folios.js';
export { notRunning, reachableAt, readToken, readWhereabouts } from './local-daemon.js';
export type { RecompressChoice, WritebackChoice } from './requests.js';
export { defaultStateDir, STATE_FILES, type Whereabouts } from './state-layout.js';
export { targetOf } from './transport.js';
