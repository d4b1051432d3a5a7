export type LogLevel = 'info' | 'warn' | 'error';

/** Receives what happens in the background, where no caller could be told. */
export type Log = (level: LogLevel, message: string) => void;
