import { systemCall } from './system-calls.js';

const F_SETFD = 2;

const execve = systemCall('execve', 'const char *, const char **, const char **');
const fcntl = systemCall('fcntl', 'int, int, int64_t');

/** What Node.js was started with. The script's path is as it was given, so a link is followed anew. */
export function ownArguments(): string[] {
  return [...process.execArgv, ...process.argv.slice(1)];
}

/**
 * Runs the program again from its start, in the same process. All of its threads then inherit from the calling one.
 * The kernel ends the other threads, and closes every descriptor but the standard streams, which frees the locks.
 */
export function restartInPlace(newVariables: Record<string, string> = {}): void {
  // Node.js marks the standard streams close-on-exec.
  for (const descriptor of [0, 1, 2]) fcntl(descriptor, F_SETFD, 0);
  const words = [process.argv0, ...ownArguments()];
  const variables = Object.entries({ ...process.env, ...newVariables }).map(([name, value]) => `${name}=${value}`);
  execve(process.execPath, [...words, null], [...variables, null]);
}
