// A daemon that holds its own host's swap can wait for itself in two ways: its pages get swapped out to it, or it
// allocates and the kernel makes room by writing to it. Locked memory stops the first, the I/O flusher mark the second.
import { readdirSync, writeFileSync } from 'node:fs';
import { libc, messageOf } from '#system';
import { ConfigError } from '../config/config-error.js';
import { areDiscardsIgnored, ignoreDiscards } from './discard-filter.js';
import { liftLockLimit, lockMemory } from './memory-lock.js';
import { claimReserve, reserveWarnings } from './reserve.js';
import { restartInPlace } from './restart.js';
import { prctl, succeeds } from './system-calls.js';
import { threadStatus } from './thread-status.js';

const CAP_SYS_RESOURCE = 24;
const PR_CAP_AMBIENT = 47;
const PR_CAP_AMBIENT_LOWER = 3;
const PR_SET_IO_FLUSHER = 57;
/** PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, among the flags in /proc/PID/stat. */
const FLUSHER_FLAGS = 0x18_0000;

/** What the process needs. Each `grant` runs again after the restart, and then succeeds without any capability. */
const NEEDS: readonly { readonly grant: () => boolean; readonly lack: string }[] = [
  {
    grant: liftLockLimit,
    lack: 'cannot lock memory: that takes an unlimited RLIMIT_MEMLOCK, CAP_IPC_LOCK or CAP_SYS_RESOURCE',
  },
  {
    grant: () => isFlusher(process.pid) || succeeds(() => prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0)),
    lack: 'cannot become an I/O flusher: that takes CAP_SYS_RESOURCE and Linux 5.6',
  },
  {
    grant: () => succeeds(() => writeFileSync('/proc/self/oom_score_adj', '-1000')),
    lack: 'cannot get out of reach of the OOM killer: that takes CAP_SYS_RESOURCE',
  },
];

/** Throws unless the process has the rights that `lockMemory` takes. */
export function checkHostSwap(): void {
  if (!libc) refuse('needs native calls: 64-bit Linux, the koffi package, and ZSWAPD_NATIVE not set to off');
  const lacks = NEEDS.filter(({ grant }) => !grant()).map(({ lack }) => lack);
  if (lacks.length > 0) {
    refuse(...lacks, "works for root outside a container, or with the package's deploy/systemd/lock-memory.conf");
  }
}

/**
 * Does what `lockMemory` asks for, or throws all that stands in the way. It must come before anything is opened,
 * because the first call does not return: it starts the program again. Returns warnings for the log.
 */
export function prepareForHostSwap(): string[] {
  checkHostSwap();
  try {
    if (!areDiscardsIgnored()) restartPrepared();
    if (!readdirSync('/proc/self/task').every(isFlusher)) throw new Error('some threads are not I/O flushers');
    lockMemory();
    return reserveWarnings();
  } catch (error) {
    refuse(`cannot be applied: ${messageOf(error)}`);
  }
}

/** These settings apply to one thread, and Node.js has started others already. After a restart all inherit them. */
function restartPrepared(): void {
  claimReserve();
  ignoreDiscards();
  if (!areDiscardsIgnored()) throw new Error('the seccomp filter has no effect');
  // All that needed the capability is done.
  prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_LOWER, CAP_SYS_RESOURCE, 0, 0);
  restartInPlace();
}

function isFlusher(threadId: number | string): boolean {
  return (threadStatus(threadId).flags & FLUSHER_FLAGS) === FLUSHER_FLAGS;
}

function refuse(...reasons: string[]): never {
  throw new ConfigError(reasons.map((reason) => `lockMemory ${reason}`));
}
