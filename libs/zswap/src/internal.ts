// What the daemon needs beyond the public surface. None of it is exported from the package.
export { normalCgroupPath } from './cgroups/cgroup-tree.js';
export { CODEC_NAMES, type CodecName } from './codecs/codec.js';
export { engineOf, LEVELS } from './codecs/codecs.js';
export { checkDeviceName } from './api/device-options.js';
export { PAGE_TYPES, type PageType } from './pages/page-types.js';
export { LIMITS } from './limits.js';
export type { Log } from './log.js';
export { MAX_GROUP_PAGES } from './pages/cold-groups.js';
export { checksumOf } from './pages/contents.js';
export { RECOMPRESSION_DEFAULTS } from './policy/recompression-settings.js';
