import { createRequire } from 'node:module';

export const VERSION = (createRequire(import.meta.url)('zswapd/package.json') as { version: string }).version;
