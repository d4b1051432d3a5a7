import type { AnyDriver } from './driver.js';

const REQUIRED = ['create', 'destroy', 'malloc', 'free', 'readBegin', 'readEnd', 'write', 'totalPages'];
const OPTIONAL = ['sparePages', 'footprint', 'metadataBytes', 'freeablePages', 'compact', 'stats', 'check', 'recover'];

export function assertDriver(candidate: unknown): asserts candidate is AnyDriver {
  if (typeof candidate !== 'object' || candidate === null) {
    throw new TypeError(`A driver must be an object, not ${candidate === null ? 'null' : typeof candidate}`);
  }
  const members = candidate as Record<string, unknown>;
  if (typeof members.type !== 'string' || !/^[a-z0-9][\w.-]{0,63}$/i.test(members.type)) {
    throw new TypeError('A driver needs a "type" of up to 64 letters, digits, dots, dashes and underscores');
  }
  const expected = [...REQUIRED, ...OPTIONAL.filter((name) => members[name] !== undefined)];
  const missing = expected.filter((name) => typeof members[name] !== 'function');
  if (missing.length > 0) throw new TypeError(`Driver "${members.type}" lacks these functions: ${missing.join(', ')}`);
}

/** Drivers by their type, in any letter case. */
export class DriverRegistry {
  private readonly drivers = new Map<string, AnyDriver>();

  constructor(drivers: Iterable<AnyDriver> = []) {
    for (const driver of drivers) this.register(driver);
  }

  /** Throws if `candidate` is not shaped like a driver, or its type is taken. */
  register(candidate: unknown): AnyDriver {
    assertDriver(candidate);
    if (this.find(candidate.type)) throw new TypeError(`There is already a driver called "${candidate.type}"`);
    this.drivers.set(candidate.type.toLowerCase(), candidate);
    return candidate;
  }

  find(type: string): AnyDriver | undefined {
    return this.drivers.get(type.toLowerCase());
  }

  list(): AnyDriver[] {
    return [...this.drivers.values()];
  }
}
