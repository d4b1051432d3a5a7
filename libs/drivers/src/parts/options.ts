import { inspect } from 'node:util';

export type Options = Readonly<Record<string, unknown>>;

interface Range {
  least: number;
  most: number;
}

/** Reads a driver's options, all of them whole numbers. Throws, naming the option, if one is unknown or out of range. */
export function readOptions<Name extends string>(
  type: string,
  options: Options,
  ranges: Record<Name, Range>,
): Partial<Record<Name, number>> {
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(ranges, name)) {
      throw new TypeError(`${type} has no option "${name}"; it takes ${Object.keys(ranges).join(', ') || 'none'}`);
    }
    const { least, most } = ranges[name as Name];
    if (value === undefined) continue;
    if (typeof value !== 'number' || !Number.isInteger(value) || value < least || value > most) {
      throw new RangeError(
        `${type} option "${name}" must be a whole number from ${least} to ${most}, not ${inspect(value)}`,
      );
    }
  }
  return options as Partial<Record<Name, number>>;
}
