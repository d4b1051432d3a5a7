// When free memory is down to vm.min_free_kbytes and all that could be freed is waiting to be swapped to us, our next
// page fault never ends. Only real-time threads may allocate below that mark: by a quarter of it, or more in later kernels.
import { readFileSync } from 'node:fs';
import { libc } from '#system';
import { setrlimit, succeeds } from './system-calls.js';
import { threadStatus } from './thread-status.js';

const RLIMIT_RTPRIO = 14;
const SCHED_RR = 2;
const LOWEST_PRIORITY = 1;
const ADVISED_MIN_FREE_KIB = 32_768;

/** Applies to this thread and to those that it starts. Some kernels refuse it inside a cgroup, whatever the rights. */
export function claimReserve(): void {
  succeeds(() => setrlimit(RLIMIT_RTPRIO, new BigInt64Array(2).fill(BigInt(LOWEST_PRIORITY))));
  // In musl, sched_setscheduler and sched_getscheduler always fail.
  const thread = libc?.bind<() => bigint>('uintptr_t pthread_self()')();
  const setPolicy = libc?.bind<(...values: unknown[]) => number>('int pthread_setschedparam(uintptr_t, int, void *)');
  setPolicy?.(thread, SCHED_RR, Int32Array.of(LOWEST_PRIORITY));
}

export function reserveWarnings(): string[] {
  const risk = 'The host may hang when its memory runs out';
  if (threadStatus(process.pid).policy !== SCHED_RR) {
    return [`${risk}: real-time scheduling was refused, and with it the use of the kernel's reserve`];
  }
  const minFreeKib = Number(readFileSync('/proc/sys/vm/min_free_kbytes', 'latin1'));
  if (minFreeKib >= ADVISED_MIN_FREE_KIB) return [];
  return [`${risk}: vm.min_free_kbytes is ${minFreeKib}, and should be at least ${ADVISED_MIN_FREE_KIB}`];
}
