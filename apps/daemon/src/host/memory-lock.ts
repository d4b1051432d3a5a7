import { readFileSync } from 'node:fs';
import { checksumOf, CODEC_NAMES, engineOf } from '#zswap/internal';
import { setrlimit, succeeds, systemCall } from './system-calls.js';

const CAP_IPC_LOCK = 14n;
const MCL_CURRENT = 1;
const MCL_FUTURE = 2;
const MCL_ONFAULT = 4;
const RLIMIT_MEMLOCK = 8;

const mlock = systemCall('mlock', 'uintptr_t, size_t');
const mlockall = systemCall('mlockall', 'int');

let isLocked = false;

export function isMemoryLocked(): boolean {
  return isLocked;
}

/**
 * Tells whether any amount of memory may be locked from now on. No finite limit will do: it counts address space, of
 * which V8 reserves gigabytes, and an allocation past it would end the process long after it had started.
 */
export function liftLockLimit(): boolean {
  if (succeeds(() => setrlimit(RLIMIT_MEMLOCK, new BigInt64Array([-1n, -1n])))) return true;
  const capabilities = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
  // In a user namespace the capability is listed, but does not count.
  return ((BigInt(`0x${capabilities}`) >> CAP_IPC_LOCK) & 1n) === 1n && !isInUserNamespace();
}

/** Keeps all that the process has or will have in RAM. Every thread must be ignoring discards by now. */
export function lockMemory(): void {
  // A library that was loaded later would be read from disk bit by bit, under pressure.
  for (const name of CODEC_NAMES) engineOf(name);
  checksumOf(new Uint8Array(0));
  // On fault, so that the untouched parts of arenas, thread stacks and V8's reservations still cost nothing.
  mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT);
  for (const [start, end] of mappedFiles()) mlock(start, end - start);
  isLocked = true;
}

function mappedFiles(): bigint[][] {
  const lines = readFileSync('/proc/self/maps', 'latin1').matchAll(/^(\w+)-(\w+) r\S+ \S+ \S+ [1-9]\d* /gm);
  return Array.from(lines, ([, start, end]) => [BigInt(`0x${start}`), BigInt(`0x${end}`)]);
}

function isInUserNamespace(): boolean {
  let userMap = '';
  const hasNamespaces = succeeds(() => (userMap = readFileSync('/proc/self/uid_map', 'latin1')));
  return hasNamespaces && !/^\s*0\s+0\s+4294967295\s*$/.test(userMap);
}
