/** A failure of a backing store. The message names the file or server; `code` is an errno name. */
export class BackingError extends Error {
  override readonly name = 'BackingError';

  constructor(
    message: string,
    readonly code = 'EIO',
  ) {
    super(message);
  }
}
