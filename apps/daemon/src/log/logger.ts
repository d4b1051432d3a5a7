import { destination, pino, stdTimeFunctions, type DestinationStream, type Logger as PinoLogger } from 'pino';
import type { Config } from '../config/config.js';

export type Logger = PinoLogger;

/** The token under which Nest provides the logger. */
export const LOGGER = Symbol('logger');

/** JSON lines on standard error, or plain ones on a terminal. */
export async function createLogger({ level, format }: Config['log']): Promise<Logger> {
  const isText = format === 'text' || (format === 'auto' && process.stderr.isTTY);
  // A log on a full disk must not end the process, and every page with it.
  const output = destination({ fd: 2, sync: true, maxLength: 2 ** 20 }).on('error', () => undefined);
  const options = {
    level,
    base: undefined,
    timestamp: stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  return pino(options, isText ? await asText(output) : output);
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
