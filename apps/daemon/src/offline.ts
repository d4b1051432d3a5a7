// What works without a daemon. It is slow to load, so commands import it when they need it.
export { formatSwapfile } from '#backing';
export { loadConfig } from './config/load-config.js';
export { warningsAbout } from './config/warnings.js';
export { freeSharedFolder, listSharedFolders, type SharedFolderInfo } from './shared-memory/folders.js';
