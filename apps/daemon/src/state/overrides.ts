// A change made over REST is kept beside a fingerprint of what the config said at the time. It holds for as long as the
// config says the same; once that part of the config is edited, the config wins. So the later decision always stands.
import { createHash } from 'node:crypto';
import { plainCopy, structureOf, type Config } from '../config/config.js';
import type { DeviceConfig } from '../config/schema.js';
import { isMapping } from '../values/value-types.js';

type Subject = 'pool' | 'cgroups' | 'devices';

/** The part of the config that REST can change. */
export type Adjustable = Pick<Config, Subject>;

type Item = Record<string, unknown>;

export interface Override {
  readonly subject: Subject;
  /** A cgroup's path or a device's name; empty for the pool. */
  readonly id: string;
  /** Without a key, `value` is a whole item, or `null` for one that was deleted. */
  readonly key?: string;
  /** With a key, no value means the default. */
  readonly value?: unknown;
  readonly replaces: string;
}

/** Keys that make sense only together. */
const COUPLED = [
  ['driver', 'driverOptions'],
  ['compressor', 'level'],
];

/** Each subject's items, by their id. */
function itemsOf({ pool, cgroups, devices }: Adjustable): Record<Subject, Map<string, Item>> {
  const byId = (items: readonly object[]): Map<string, Item> =>
    new Map((items as Item[]).map((item) => [String(item.name ?? item.path ?? ''), item]));
  return { pool: byId([pool]), cgroups: byId(cgroups), devices: byId(devices) };
}

function fingerprint(item: Item | undefined, key: string | undefined): string {
  // A whole device is fingerprinted without its limits, so that editing one does not undo a deletion over REST.
  const whole = item?.name === undefined ? item : structureOf(item as unknown as DeviceConfig);
  const keys = key === undefined ? undefined : (COUPLED.find((pair) => pair.includes(key)) ?? [key]);
  const sorted = (_: string, value: unknown): unknown => (isMapping(value) ? Object.entries(value).sort() : value);
  const text = JSON.stringify(keys ? keys.map((name) => item?.[name]) : [whole], sorted);
  return createHash('sha256').update(text).digest('hex').slice(0, 16);
}

/** Immutable, so that a change can be tried before it is kept. */
export class Overrides {
  constructor(
    private readonly base: Adjustable,
    readonly list: readonly Override[],
  ) {}

  /** The config with the overrides laid over it. */
  effective(): Adjustable {
    const copy = plainCopy(this.base);
    const items = itemsOf(copy);
    for (const { subject, id, key, value } of this.list) {
      if (key !== undefined) Object.assign(items[subject].get(id) ?? {}, { [key]: value });
      else {
        // An item made again goes last, as in the running daemon. The order matters: export "" is the first device.
        items[subject].delete(id);
        if (value !== null) items[subject].set(id, { ...(value as Item) });
      }
    }
    const [cgroups, devices] = [[...items.cgroups.values()], [...items.devices.values()]];
    return plainCopy({ pool: copy.pool, cgroups, devices }) as unknown as Adjustable;
  }

  /** Moves onto a config that was read again, and drops the overrides whose part of the config has changed. */
  rebased(base: Adjustable): Overrides {
    const items = itemsOf(base);
    const holding = this.list.filter(
      ({ subject, id, key, replaces }) => replaces === fingerprint(items[subject].get(id), key),
    );
    const made = new Set(holding.filter(({ key }) => key === undefined).map(({ subject, id }) => `${subject} ${id}`));
    return new Overrides(
      base,
      holding.filter(({ subject, id }) => items[subject].has(id) || made.has(`${subject} ${id}`)),
    );
  }

  /** Makes or, with `null`, deletes a whole item. */
  withItem(subject: Subject, id: string, value: object | null): Overrides {
    const original = itemsOf(this.base)[subject].get(id);
    const others = this.list.filter((override) => override.subject !== subject || override.id !== id);
    if (value === null && !original) return new Overrides(this.base, others);
    return new Overrides(this.base, [...others, { subject, id, value, replaces: fingerprint(original, undefined) }]);
  }

  withKeys(subject: Subject, id: string, values: object): Overrides {
    const original = itemsOf(this.base)[subject].get(id);
    const added = Object.entries(values).map(([key, value]) => ({
      subject,
      id,
      key,
      value,
      replaces: fingerprint(original, key),
    }));
    const isReplaced = (old: Override): boolean =>
      old.subject === subject && old.id === id && (old.key ?? '') in values;
    return new Overrides(this.base, [...this.list.filter((old) => !isReplaced(old)), ...added]);
  }

  withoutKeys(subject: Subject, keys: readonly string[]): Overrides {
    return new Overrides(
      this.base,
      this.list.filter((old) => old.subject !== subject || !keys.includes(old.key ?? '')),
    );
  }
}
