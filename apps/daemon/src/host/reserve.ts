// When free memory is down to vm.min_free_kbytes and all that could be freed is waiting to be swapped to us, our next
// page fault never ends. Only real-time threads may allocate below that mark: by a quarter of it, or more in later kernels.
import { readFileSync } from 'node:fs';
import { setrlimit, succeeds, systemCall } from './system-calls.js';

const RLIMIT_RTPRIO = 14;
const SCHED_RR = 2;
const LOWEST_PRIORITY = 1;
const ADVISED_MIN_FREE_KIB = 32_768;

const getScheduler = systemCall('sched_getscheduler', 'int');
const setScheduler = systemCall('sched_setscheduler', 'int, int, void *');

/** Applies to this thread and to those that it starts. Some kernels refuse it inside a cgroup, whatever the rights. */
export function claimReserve(): void {
  succeeds(() => setrlimit(RLIMIT_RTPRIO, new BigInt64Array(2).fill(BigInt(LOWEST_PRIORITY))));
  succeeds(() => setScheduler(0, SCHED_RR, Int32Array.of(LOWEST_PRIORITY)));
}

export function reserveWarnings(): string[] {
  const risk = 'The host may hang when its memory runs out';
  if (getScheduler(0) !== SCHED_RR) {
    return [`${risk}: real-time scheduling was refused, and with it the use of the kernel's reserve`];
  }
  const minFreeKib = Number(readFileSync('/proc/sys/vm/min_free_kbytes', 'latin1'));
  if (minFreeKib >= ADVISED_MIN_FREE_KIB) return [];
  return [`${risk}: vm.min_free_kbytes is ${minFreeKib}, and should be at least ${ADVISED_MIN_FREE_KIB}`];
}
