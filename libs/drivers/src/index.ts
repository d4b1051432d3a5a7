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
