import { NoMemoryError } from '#system';

/** Why a call failed. These names are stable: the REST API reports them too. */
export type ErrorReason =
  | 'invalid_argument'
  | 'out_of_range'
  | 'not_found'
  | 'already_exists'
  | 'in_use'
  | 'limit_exceeded'
  | 'no_backing_store'
  | 'pages_lost'
  | 'unavailable'
  | 'closed'
  | 'backlog'
  | 'corrupt_page'
  | 'driver_failed'
  | 'backing_full'
  | 'backing_failed'
  | 'bad_state_file'
  | 'save_failed'
  | 'left_in_memory';

/** Bad input, or an I/O failure. */
export class ZswapError extends Error {
  override readonly name = 'ZswapError';

  constructor(
    readonly reason: ErrorReason,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

/** For work that can be left undone. Gives `undefined` if memory is out, or on a fault that is logged already. */
export function unlessFaulty<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (error instanceof NoMemoryError) return undefined;
    if (error instanceof ZswapError && ['corrupt_page', 'driver_failed'].includes(error.reason)) return undefined;
    throw error;
  }
}

export function isBackingFailure(error: unknown): error is ZswapError & { reason: 'backing_full' | 'backing_failed' } {
  return error instanceof ZswapError && (error.reason === 'backing_full' || error.reason === 'backing_failed');
}
