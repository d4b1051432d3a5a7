export type LogLevel = 'info' | 'warn' | 'error';

/** Receives what happens in the background, where no caller could be told. */
export type Log = (level: LogLevel, message: string) => void;

/** Wraps a log so that a fault which repeats for every page is told once in a while. */
export function throttled(log: Log, nowMs: () => number, intervalMs = 10_000): Log {
  let quietUntilMs = -Infinity;
  return (level, message) => {
    if (nowMs() < quietUntilMs) return;
    quietUntilMs = nowMs() + intervalMs;
    log(level, message);
  };
}
