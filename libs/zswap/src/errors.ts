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
  | 'closed'
  | 'backlog'
  | 'corrupt_page'
  | 'driver_failed'
  | 'backing_full'
  | 'backing_failed'
  | 'bad_state_file'
  | 'save_failed';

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

export function messageOf(error: unknown): string {
  return String((error as Partial<Error> | undefined)?.message ?? error);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** Throws unless `value` is a whole number in the range. `Infinity` passes where it is the upper bound. */
export function checkWhole(name: string, value: number, least: number, most = Number.MAX_SAFE_INTEGER): number {
  if (value === most || (Number.isInteger(value) && value >= least && value <= most)) return value;
  const range = most >= Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`;
  throw new ZswapError('invalid_argument', `${name} must be a whole number ${range}, not ${value}`);
}

export function checkChoice<T extends string>(name: string, value: T, choices: readonly T[]): T {
  if (choices.includes(value)) return value;
  throw new ZswapError('invalid_argument', `${name} must be one of ${choices.join(', ')}, not "${value}"`);
}

/** For work that can be left undone: gives `undefined` if a page or a driver is at fault, which is reported already. */
export function unlessFaulty<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (error instanceof ZswapError && ['corrupt_page', 'driver_failed'].includes(error.reason)) return undefined;
    throw error;
  }
}
