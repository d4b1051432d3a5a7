export type LogLevel = 'debug' | 'info' | 'warn' | 'error';
export type NbdLog = (level: LogLevel, message: string, fields?: object) => void;

const WINDOW_MS = 10_000;
const LINES_PER_WINDOW = 10;

/**
 * Passes on only the first few lines with one message in each window, so that neither a client nor a failing disk can
 * flood the log. The next line that passes says how many were `suppressed`. Messages must be constants.
 */
export function throttled(log: NbdLog): NbdLog {
  const windows = new Map<string, { startMs: number; lines: number }>();
  return (level, message, fields) => {
    const nowMs = performance.now();
    let window = windows.get(message);
    if (!window || nowMs - window.startMs >= WINDOW_MS) {
      const suppressed = (window?.lines ?? 0) - LINES_PER_WINDOW;
      if (suppressed > 0) fields = { ...fields, suppressed };
      windows.set(message, (window = { startMs: nowMs, lines: 0 }));
    }
    if (++window.lines <= LINES_PER_WINDOW) log(level, message, fields);
  };
}
