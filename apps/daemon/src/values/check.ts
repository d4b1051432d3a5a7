import { validateSync, type ValidationError } from 'class-validator';
import { keysOf, section, WrongItem, type Shape } from './fields.js';
import { MAX_DEPTH, type KeyPath, type Mistake } from './mistake.js';
import { unknownKeyAdvice } from './suggestions.js';
import { isMapping } from './value-types.js';

/** class-transformer's time grows with the square of the number of keys. */
const MAX_KEYS = 256;

/** Reads plain data as an instance of `shape`, and lists every mistake in it. */
export function check<T extends object>(shape: Shape<T>, data: unknown): { value: T; mistakes: Mistake[] } {
  const type = section(shape);
  const unfit = isMapping(data) ? unfitParts(data, []) : [{ path: [], message: type.explain(data) }];
  if (unfit.length > 0) return { value: new shape(), mistakes: unfit };
  const value = type.parse(data) as T;
  const errors = validateSync(value, { whitelist: true, forbidNonWhitelisted: true, forbidUnknownValues: false });
  return { value, mistakes: errors.flatMap((error) => mistakesIn(error, [])) };
}

/** Finds what the validators cannot cope with: deep nesting, huge mappings, and keys such as `constructor`. */
function unfitParts(data: unknown, path: KeyPath): Mistake[] {
  if (typeof data !== 'object' || data === null) return [];
  if (path.length >= MAX_DEPTH) return [{ path, message: `is nested more than ${MAX_DEPTH} deep` }];
  if (isMapping(data) && Object.keys(data).length > MAX_KEYS)
    return [{ path, message: `has more than ${MAX_KEYS} keys` }];
  for (const [key, child] of Object.entries(data)) {
    const childPath = [...path, Array.isArray(data) ? Number(key) : key];
    const unfit =
      key in Object.prototype ? [{ path: childPath, message: 'is not a known key' }] : unfitParts(child, childPath);
    if (unfit.length > 0) return unfit;
  }
  return [];
}

function mistakesIn(error: ValidationError, parent: KeyPath): Mistake[] {
  const { target, property, value, constraints, children = [] } = error;
  const path = [...parent, Array.isArray(target) ? Number(property) : property];
  if (constraints?.whitelistValidation)
    return [{ path, message: unknownKeyAdvice(property, keysOf(target?.constructor)) }];
  if (value instanceof WrongItem) return [{ path, message: value.explanation }];
  if (constraints?.value) return [{ path, message: constraints.value }];
  return children.flatMap((child) => mistakesIn(child, path));
}
