import type { Problem, ProblemReason } from '#client/api';
import type { Refusal } from '#zswap';
import { keyName, type Mistake } from '../values/mistake.js';

/** A failure that only HTTP knows. */
export class HttpProblem extends Error {
  constructor(
    readonly status: number,
    readonly reason: ProblemReason,
    message: string,
    readonly errors?: Problem['errors'],
  ) {
    super(message);
  }

  static refused({ reason, message }: Refusal): HttpProblem {
    return new HttpProblem(507, reason, message);
  }

  static mistaken(mistakes: readonly Mistake[]): HttpProblem {
    const errors = mistakes.slice(0, 50).map(({ path, message }) => ({ key: keyName(path), message }));
    const sentences = errors.map(({ key, message }) => `${key} ${message}${message.endsWith('?') ? '' : '.'}`);
    return new HttpProblem(400, 'invalid_argument', sentences.join(' '), errors);
  }
}
