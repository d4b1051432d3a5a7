import type { AnyDriver } from '#zpool';
import { fixed } from './fixed.js';
import { kvec } from './kvec.js';
import { tlsf } from './tlsf/tlsf.js';
import { xvmalloc } from './xvmalloc.js';
import { zsmalloc } from './zsmalloc/zsmalloc.js';

export type { FixedHandle } from './fixed.js';
export type { KvecHandle } from './kvec.js';
export type { TlsfBlock, TlsfHandle } from './tlsf/tlsf.js';
export type { XvmallocHandle } from './xvmalloc.js';
export type { ZsmallocHandle } from './zsmalloc/zsmalloc.js';
export { fixed, kvec, tlsf, xvmalloc, zsmalloc };

export const builtInDrivers: readonly AnyDriver[] = [zsmalloc, xvmalloc, kvec, tlsf, fixed];

// A plugin may start as a copy of a built-in driver, and keep its pool in another way. So no copy gets `recover` unasked.
for (const driver of builtInDrivers) Object.defineProperty(driver, 'recover', { enumerable: false });
