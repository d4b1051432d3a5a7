/** With the names that NBD has for the same things. */
export type CommandName = 'read' | 'write' | 'flush' | 'trim' | 'write_zeroes' | 'get_id' | 'unknown';

export class VhostUserStats {
  connectionsOpen = 0;
  /** Closed at once, because the socket had a front end already. */
  connectionsRefused = 0;
  /** Closed for what their front end sent. */
  connectionsDropped = 0;
  /** Queues that stand still now, for what their guest put in the ring. */
  brokenQueues = 0;
  readonly requests = countsByCommand();
  /** Requests that were answered with an error. */
  readonly errors = countsByCommand();
  /** The lengths of the reads that succeeded. */
  bytesRead = 0;
  /** The lengths of the writes that succeeded. */
  bytesWritten = 0;
  /** Memory set aside for requests that wait. */
  bytesInFlight = 0;
}

function countsByCommand(): Record<CommandName, number> {
  return { read: 0, write: 0, flush: 0, trim: 0, write_zeroes: 0, get_id: 0, unknown: 0 };
}
