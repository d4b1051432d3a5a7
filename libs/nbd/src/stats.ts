/** In the order of the commands' numbers; the last stands for every other number. */
export const COMMAND_NAMES = [
  'read',
  'write',
  'disconnect',
  'flush',
  'trim',
  'cache',
  'write_zeroes',
  'block_status',
  'unknown',
] as const;

export type NbdCommandName = (typeof COMMAND_NAMES)[number];

export interface NbdStats {
  connectionsOpen: number;
  connectionsAccepted: number;
  /** Closed at once, because of the limit on connections. */
  connectionsRefused: number;
  readonly requests: Record<NbdCommandName, number>;
  /** Requests that were answered with an error. */
  readonly errors: Record<NbdCommandName, number>;
  /** The lengths of the reads that succeeded. */
  bytesRead: number;
  /** The lengths of the writes that succeeded. */
  bytesWritten: number;
  /** Memory set aside for unfinished requests and unsent replies. */
  bytesInFlight: number;
  /** Memory for input that waits for its turn. */
  bytesReadAhead: number;
}

function zeroPerCommand(): Record<NbdCommandName, number> {
  return Object.fromEntries(COMMAND_NAMES.map((name) => [name, 0])) as Record<NbdCommandName, number>;
}

export function emptyStats(): NbdStats {
  return {
    connectionsOpen: 0,
    connectionsAccepted: 0,
    connectionsRefused: 0,
    requests: zeroPerCommand(),
    errors: zeroPerCommand(),
    bytesRead: 0,
    bytesWritten: 0,
    bytesInFlight: 0,
    bytesReadAhead: 0,
  };
}
