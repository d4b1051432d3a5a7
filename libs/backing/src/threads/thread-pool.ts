// A call on a hung file system holds its thread for good. libuv has four threads for all of a process's files, name
// lookups and zlib, so the stores have threads of their own, and a stalled thread is replaced.
//
// A thread costs about 9 MiB. So there is one at first, more start only while calls queue up, and idle ones end.
import { performance } from 'node:perf_hooks';
import { messageOf } from '#system';
import { FileThread, type Call } from './file-thread.js';
import { exitDespiteStuckThreads } from './forced-exit.js';

/** Stalled threads come on top of these. */
const MAX_WORKING_THREADS = 4;
const MAX_THREADS = 64;
/** A thread whose call has taken this long counts as stalled. */
const STALL_MS = 500;
const STALL_CHECK_MS = 25;
/** A file system with this many stalled threads gets no more. */
const MAX_STALLS_PER_FILE_SYSTEM = 16;
/** Another thread starts once calls have been queueing for this long. */
const BACKLOG_MS = 2;
const START_RETRY_MS = 1000;
const IDLE_MS = 30_000;
/** koffi never frees what it took for a thread. After this many have ended, keeping idle ones costs less. */
const MAX_ENDED_THREADS = 64;
/** At exit, calls get this long to return. */
const EXIT_WAIT_MS = 1000;

/** The calls of one file. */
export interface CallQueue {
  /** Files that would hang together have the same value here. */
  readonly fileSystem: unknown;
  readonly waiting: QueuedCall[];
}

export interface QueuedCall extends Call {
  readonly queue: CallQueue;
}

type Thread = FileThread<QueuedCall>;

/** Gives the calls of all files to threads, one file after the other. */
class ThreadPool {
  private readonly threads = new Set<Thread>();
  private readonly openQueues = new Set<CallQueue>();
  /** The queues that have waiting calls, in the order of their turns. */
  private readonly turns = new Set<CallQueue>();
  /** The queues whose calls keep the process alive. They do so through `upkeep`. */
  private readonly holders = new Set<CallQueue>();
  private upkeep: NodeJS.Timeout | undefined;
  private recheck: NodeJS.Timeout | undefined;
  private backlogSinceMs = Infinity;
  private startFailedAtMs = -Infinity;
  private endingsLeft = MAX_ENDED_THREADS;

  open(queue: CallQueue): void {
    this.openQueues.add(queue);
    if (this.upkeep) return;
    this.upkeep = setInterval(() => this.endIdleThreads(IDLE_MS), IDLE_MS).unref();
    exitDespiteStuckThreads(() => {
      const deadlineMs = performance.now() + EXIT_WAIT_MS;
      return [...this.threads].some((thread) => !thread.blockUntilReturned(deadlineMs - performance.now()));
    });
  }

  close(queue: CallQueue): void {
    this.openQueues.delete(queue);
    if (this.openQueues.size === 0) this.endIdleThreads(0);
  }

  submit(call: QueuedCall): void {
    call.queue.waiting.push(call);
    this.turns.add(call.queue);
    this.dispatch();
  }

  keepProcessAlive(queue: CallQueue, isWanted: boolean): void {
    if (isWanted) this.holders.add(queue);
    else this.holders.delete(queue);
    if (this.holders.size > 0) this.upkeep?.ref();
    else this.upkeep?.unref();
  }

  private dispatch(): void {
    const nowMs = performance.now();
    const threads = [...this.threads];
    const stalled = threads.filter((thread) => nowMs - thread.sinceMs >= STALL_MS && thread.isInsideCall);
    const lacksThread = this.startCalls(threads, stalled);
    this.backlogSinceMs = lacksThread ? Math.min(this.backlogSinceMs, nowMs) : Infinity;

    const workingCount = threads.length - stalled.length;
    const isWanted = lacksThread && (workingCount === 0 || nowMs - this.backlogSinceMs >= BACKLOG_MS);
    const isAllowed = workingCount < MAX_WORKING_THREADS && threads.length < MAX_THREADS;
    const isTime = threads.every(({ isReady }) => isReady) && nowMs - this.startFailedAtMs >= START_RETRY_MS;
    if (isWanted && isAllowed && isTime) this.startThread();
    // Stalled threads send no message that would bring us back here.
    if (lacksThread) this.dispatchIn(isAllowed && isTime ? BACKLOG_MS : STALL_CHECK_MS);
  }

  /** Starts what can be started, and tells whether a call is left that waits only for a thread. */
  private startCalls(threads: readonly Thread[], stalled: readonly Thread[]): boolean {
    for (const queue of this.turns) {
      if (stalled.length > 0 && !mayHaveThread(queue, threads, stalled)) continue;
      // The first, so that the later ones fall idle and end.
      const thread = threads.find(({ isIdle }) => isIdle);
      if (!thread) return true;
      thread.start(queue.waiting.shift() as QueuedCall);
      this.turns.delete(queue);
      if (queue.waiting.length > 0) this.turns.add(queue);
    }
    return false;
  }

  private dispatchIn(delayMs: number): void {
    this.recheck ??= setTimeout(() => {
      this.recheck = undefined;
      this.dispatch();
    }, delayMs).unref();
  }

  private startThread(): void {
    try {
      const thread: Thread = new FileThread({
        onIdle: () => {
          this.dispatch();
          if (this.openQueues.size === 0) this.endIdleThreads(0);
        },
        onFailure: (error) => {
          this.threads.delete(thread);
          this.noteThreadFailure(error);
        },
      });
      this.threads.add(thread);
    } catch (error) {
      this.noteThreadFailure(error);
    }
  }

  /** Calls go on waiting for the other threads. If there are none, they fail. */
  private noteThreadFailure(error: unknown): void {
    this.startFailedAtMs = performance.now();
    this.dispatchIn(BACKLOG_MS);
    if (this.threads.size > 0) return;
    const calls = [...this.turns].flatMap(({ waiting }) => waiting.splice(0));
    this.turns.clear();
    for (const call of calls) call.finish({ failure: `no thread can be started for it: ${messageOf(error)}` });
  }

  private endIdleThreads(idleMs: number): void {
    const keptCount = this.openQueues.size > 0 ? 1 : 0;
    for (const thread of [...this.threads].slice(keptCount)) {
      if (!thread.isIdle || performance.now() - thread.sinceMs < idleMs || this.endingsLeft === 0) continue;
      this.endingsLeft--;
      this.threads.delete(thread);
      thread.end();
    }
  }
}

/**
 * A file system with stalled calls may be hung, and would then keep every thread that it gets. But it may also be only
 * one of its files that hangs, or a slow sync. So its files go on, with fewer threads each as the stalls add up.
 */
function mayHaveThread(queue: CallQueue, threads: readonly Thread[], stalled: readonly Thread[]): boolean {
  const stallCount = stalled.filter(({ call }) => call?.queue.fileSystem === queue.fileSystem).length;
  if (stallCount === 0) return true;
  if (stallCount >= MAX_STALLS_PER_FILE_SYSTEM) return false;
  const ownCount = threads.filter(({ call }) => call?.queue === queue).length;
  return ownCount < (stallCount < MAX_WORKING_THREADS ? MAX_WORKING_THREADS : 1);
}

export const threadPool = new ThreadPool();
