import { pino, stdTimeFunctions, type DestinationStream, type Logger as PinoLogger } from 'pino';
import type { Config } from '../config/config.js';
import { unblockStandardStreams } from './standard-streams.js';

export type Logger = PinoLogger;

/** The token under which Nest provides the logger. */
export const LOGGER = Symbol('logger');

/** JSON lines on standard error, or plain ones on a terminal. From now on no output of the process blocks. */
export async function createLogger({ level, format }: Config['log']): Promise<Logger> {
  const isText = format === 'text' || (format === 'auto' && process.stderr.isTTY);
  const output: DestinationStream = { write: (line) => process.stderr.write(line) };
  const options = {
    level,
    base: undefined,
    timestamp: stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  const logger = pino(options, isText ? await asText(output) : output);
  unblockStandardStreams((lineCount) => logger.warn(`${lineCount} lines of output were dropped, since it was blocked`));
  // Node.js's own listener would print plain text among the JSON.
  process.removeAllListeners('warning').on('warning', ({ name, message }) => logger.warn(`${name}: ${message}`));
  return logger;
}

async function asText(output: DestinationStream): Promise<DestinationStream> {
  const { prettyFactory } = await import('pino-pretty');
  const prettify = prettyFactory({
    colorize: process.stderr.isTTY === true && !process.env.NO_COLOR,
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    // Messages can quote what clients sent, which must not move the cursor or forge a line.
    messageFormat: (line, key) => String(line[key]).replace(/\p{Cc}+/gu, ' '),
  });
  return { write: (line) => output.write(prettify(line)) };
}
