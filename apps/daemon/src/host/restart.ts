import { systemCall } from './system-calls.js';

const F_SETFD = 2;

const execve = systemCall('execve', 'const char *, const char **, const char **');
const fcntl = systemCall('fcntl', 'int, int, int64_t');

/** Runs the program again from its start, in the same process. All of its threads then inherit from the calling one. */
export function restartInPlace(): void {
  // Node.js marks the standard streams close-on-exec.
  for (const descriptor of [0, 1, 2]) fcntl(descriptor, F_SETFD, 0);
  const words = [process.argv0, ...process.execArgv, ...process.argv.slice(1)];
  const variables = Object.entries(process.env).map(([name, value]) => `${name}=${value}`);
  execve(process.execPath, [...words, null], [...variables, null]);
}
