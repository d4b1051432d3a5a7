import type { AnyDriver } from '#zpool';
import { zsmalloc } from './zsmalloc/zsmalloc.js';

export { zsmalloc, type ZsmallocHandle } from './zsmalloc/zsmalloc.js';

export const builtInDrivers: readonly AnyDriver[] = [zsmalloc];
