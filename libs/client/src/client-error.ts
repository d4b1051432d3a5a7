import type { Problem, ProblemReason } from './api.js';

/**
 * The daemon's reasons, and the client's own. `unreachable`: no whole answer came, so a change may or may not have been
 * made. `bad_response`: what answered is not a zswapd.
 */
type ClientReason = ProblemReason | 'unreachable' | 'bad_response';

/** Every failure of the client. */
export class ZswapClientError extends Error {
  override readonly name = 'ZswapClientError';
  /** The HTTP status, or 0 without an answer. */
  readonly status: number;
  /** The mistakes in the request, each with the key that it is in. */
  readonly errors: NonNullable<Problem['errors']>;

  constructor(
    readonly reason: ClientReason,
    message: string,
    details: { readonly status?: number; readonly errors?: Problem['errors']; readonly cause?: unknown } = {},
  ) {
    super(message, details);
    this.status = details.status ?? 0;
    this.errors = details.errors ?? [];
  }
}
