import { isMainThread } from 'node:worker_threads';
import { libc } from '#system';

/**
 * Node.js waits for all its threads before it exits, and so forever for one inside a hung call. If `isThreadStuck` at
 * that point, this ends the process without Node.js, after the program's other exit listeners have run.
 */
export function exitDespiteStuckThreads(isThreadStuck: () => boolean): void {
  // In a worker, 'exit' is the end of that worker alone.
  if (!isMainThread) return;
  process.on('exit', function onExit(code) {
    if (!isThreadStuck()) return;
    const listeners = process.listeners('exit');
    try {
      for (const listener of listeners.slice(listeners.indexOf(onExit) + 1)) listener.call(process, code);
    } finally {
      libc?.bind<(status: number) => void>('void _exit(int)')(Number(process.exitCode ?? code));
      process.kill(process.pid, 'SIGKILL');
    }
  });
}
