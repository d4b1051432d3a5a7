// What the cache and the daemon need beyond the public surface. None of it is exported from the package.
export { probeDriver } from './contract/probe-driver.js';
export { assertDriver, DriverRegistry } from './registry.js';
