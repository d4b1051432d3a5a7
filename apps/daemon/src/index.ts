// What every command loads, so nothing here may bring along Nest, native code or the config's validators.
export { COMMON_SETTINGS, DEFAULT_HTTP_LISTEN, variableOf, type Flags } from './config/common-settings.js';
export { ConfigError } from './config/config-error.js';
export { withHome } from './config/config.js';
export { tuneV8 } from './host/v8-tuning.js';
export { COMMAND } from './text/command.js';
export { serialOf } from './text/disk-serial.js';
export { formatSize } from './text/format-size.js';
export { VERSION } from './text/version.js';
export { formatAddress, isLocal, parseAddress } from './values/addresses.js';
export { parseDuration, parseSize } from './values/quantities.js';
