import { describe, expect, it } from '@jest/globals';
import { DriverRegistry } from './internal.js';
import example from '../../../examples/driver-plugin.mjs';

describe('DriverRegistry', () => {
  it('finds drivers in any letter case, and lists them in order', () => {
    const other = { ...example, type: 'Other-1.0' };
    const registry = new DriverRegistry([example]);
    expect(registry.register(other)).toBe(other);
    expect(registry.find('EXAMPLE')).toBe(example);
    expect(registry.find('other-1.0')).toBe(other);
    expect(registry.find('constructor')).toBeUndefined();
    expect(registry.list()).toEqual([example, other]);
  });

  it.each([
    [undefined, 'not undefined'],
    [null, 'not null'],
    [{ ...example, type: undefined }, 'needs a "type"'],
    [{ ...example, type: 'two words' }, 'needs a "type"'],
    [{ ...example, type: 'Example' }, 'already a driver called "Example"'],
    [{ ...example, type: 'other', free: undefined, compact: true }, 'lacks these functions: free, compact'],
  ])('refuses a bad driver and stays as it was (%#)', (candidate, message) => {
    const registry = new DriverRegistry([example]);
    expect(() => registry.register(candidate)).toThrow(message);
    expect(registry.list()).toEqual([example]);
  });
});
