// What the daemon needs beyond the public surface. None of it is exported from the package.
export { checkDeviceName } from './api/device-options.js';
export { normalCgroupPath } from './cgroups/cgroup-tree.js';
export { readKeyFile } from './cipher/key-file.js';
export { Key, keyMismatch } from './cipher/key.js';
export { CODEC_NAMES, type CodecName } from './codecs/codec.js';
export { engineOf, LEVELS } from './codecs/codecs.js';
export { checksumOf } from './codecs/packed-page.js';
export { LIMITS, MAX_GROUP_PAGES } from './limits.js';
export type { Log } from './log.js';
export { PAGE_TYPES, type PageType } from './pages/contents.js';
export { RECOMPRESSION_DEFAULTS } from './policy/recompression-settings.js';
export { storedKeyId } from './saved-state/key-note.js';
export { FOLDER_PREFIX, sharedBytesFor, sharedFolderOf } from './saved-state/shared-layout.js';
