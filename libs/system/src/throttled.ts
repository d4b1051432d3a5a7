import { systemClock, type Clock } from './scheduling/clock.js';

export interface ThrottleOptions {
  /** Gives each message this many lines in a window; messages must then be constants. Default: one line for all. */
  readonly linesPerMessage?: number;
  /** Default: ten seconds. */
  readonly windowMs?: number;
  readonly clock?: Clock;
}

type FieldLog<Level> = (level: Level, message: string, fields?: object) => void;

/**
 * Passes on only the first lines of each window, so that neither a client nor a failing disk can flood the log.
 * The next line that passes says how many were `suppressed`.
 */
export function throttled<Level>(log: FieldLog<Level>, options: ThrottleOptions = {}): FieldLog<Level> {
  const { linesPerMessage, windowMs = 10_000, clock = systemClock } = options;
  const maxLines = linesPerMessage ?? 1;
  const windows = new Map<string, { startMs: number; lines: number }>();
  return (level, message, fields) => {
    const kind = linesPerMessage ? message : '';
    let window = windows.get(kind);
    if (!window || clock.nowMs() - window.startMs >= windowMs) {
      const suppressed = (window?.lines ?? 0) - maxLines;
      if (suppressed > 0) fields = { ...fields, suppressed };
      windows.set(kind, (window = { startMs: clock.nowMs(), lines: 0 }));
    }
    if (++window.lines <= maxLines) log(level, message, fields);
  };
}
