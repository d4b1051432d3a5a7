/** A result that is there at once on a hit, and a promise when a backing store is needed. `await` takes both. */
export type Eventually<T> = T | Promise<T>;

/** Continues with `next`, without a promise if there was none. */
export function andThen<T, U>(value: Eventually<T>, next: (value: T) => Eventually<U>): Eventually<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}
