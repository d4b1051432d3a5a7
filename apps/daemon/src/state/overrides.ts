// A change made over REST is kept beside a fingerprint of what the config said at the time. It holds for as long as the
// config says the same; once that part of the config is edited, the config wins. So the later decision always stands.
import { createHash } from 'node:crypto';
import { plainCopy, structureOf, type Config } from '../config/config.js';
import type { DeviceConfig } from '../config/schema.js';
import { isMapping } from '../values/value-types.js';

export type Subject = 'pool' | 'cgroups' | 'devices';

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

function itemsOf(settings: Adjustable, subject: Subject): Map<string, Item> {
  const items = (subject === 'pool' ? [settings.pool] : settings[subject]) as readonly object[] as readonly Item[];
  return new Map(items.map((item) => [String(item.name ?? item.path ?? ''), item]));
}

function fingerprint(item: Item | undefined, key: string | undefined): string {
  // An edit of its limits does not bring back a device that was deleted, nor swap the backing of one made again.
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
    const items = { pool: itemsOf(copy, 'pool'), cgroups: itemsOf(copy, 'cgroups'), devices: itemsOf(copy, 'devices') };
    for (const { subject, id, key, value } of this.list) {
      if (key !== undefined) Object.assign(items[subject].get(id) ?? {}, { [key]: value });
      else {
        // One that was deleted and made again comes last, as it does in the running daemon: "" names the first device.
        items[subject].delete(id);
        if (value !== null) items[subject].set(id, { ...(value as Item) });
      }
    }
    const [cgroups, devices] = [[...items.cgroups.values()], [...items.devices.values()]];
    return plainCopy({ pool: copy.pool, cgroups, devices }) as unknown as Adjustable;
  }

  /** For a config that may have been edited: without the overrides that it has overruled. */
  rebased(base: Adjustable): Overrides {
    const items = { pool: itemsOf(base, 'pool'), cgroups: itemsOf(base, 'cgroups'), devices: itemsOf(base, 'devices') };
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
    const original = itemsOf(this.base, subject).get(id);
    const others = this.list.filter((override) => override.subject !== subject || override.id !== id);
    if (value === null && !original) return new Overrides(this.base, others);
    return new Overrides(this.base, [...others, { subject, id, value, replaces: fingerprint(original, undefined) }]);
  }

  withKeys(subject: Subject, id: string, values: object): Overrides {
    const original = itemsOf(this.base, subject).get(id);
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
