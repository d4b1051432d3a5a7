// Sizes whose unit is missing or wrong. zram-generator counts MiB, and zswap's max_pool_percent counts percent.
import { usableMemoryBytes } from '#system';
import { formatSize } from '../text/format-size.js';
import { isMapping } from '../values/value-types.js';
import type { ConfigWarning } from './config-warning.js';
import type { Config } from './config.js';

const MIB = 2 ** 20;
const SIZE_KEYS = ['maxSize', 'keepFree', 'zswapMax', 'size', 'memLimit', 'writebackBudget'];

interface SizeSetting {
  readonly key: string;
  /** How a message names it. */
  readonly label: string;
  readonly value: number | string | undefined;
  /** It is an amount of RAM, so that more than there is makes no sense. */
  readonly isRam: boolean;
}

/** The sizes below 1M that the data of a config file gives as bare numbers. */
export function unitlessSizesIn(data: unknown): number[] {
  if (Array.isArray(data)) return data.flatMap(unitlessSizesIn);
  return Object.entries(isMapping(data) ? data : {}).flatMap(([key, value]) => {
    if (typeof value === 'object') return unitlessSizesIn(value);
    const isBare = SIZE_KEYS.includes(key) && /^\s*\d+(?:\.0)?\s*$/.test(String(value));
    return isBare && Number(value) > 0 && Number(value) < MIB ? Number(value) : [];
  });
}

export function oddSizes(config: Config): ConfigWarning[] {
  const ramBytes = usableMemoryBytes();
  return sizesOf(config).flatMap(({ key, label, value, isRam }) => {
    if (typeof value !== 'number') return [];
    if (config.unitlessSizes?.includes(value)) {
      const amount = value < 1024 ? `${value} bytes` : formatSize(value);
      const problem = `${label} is only ${amount}, since a number without a unit counts bytes`;
      return { key, problem, remedy: `Did you mean ${meaningsOfBare(value)}?` };
    }
    if (!isRam || value <= ramBytes) return [];
    const problem = `${label} is ${formatSize(value)}, more than the ${formatSize(ramBytes)} of RAM that the daemon may use`;
    return { key, problem, remedy: `Did you mean ${meaningsOfHuge(value, ramBytes)}?` };
  });
}

function sizesOf({ pool, cgroups, devices }: Config): SizeSetting[] {
  const settings = (place: string, owner: string, values: Record<string, SizeSetting['value']>): SizeSetting[] =>
    Object.entries(values).map(([name, value]) => ({
      key: `${place}.${name}`,
      label: `${place}.${name}${owner && ` (${owner})`}`,
      value,
      isRam: ['maxSize', 'keepFree', 'zswapMax', 'memLimit'].includes(name),
    }));
  return [
    ...settings('pool', '', { maxSize: pool.maxSize, keepFree: pool.keepFree }),
    ...cgroups.flatMap(({ path, zswapMax }, index) => settings(`cgroups[${index}]`, path, { zswapMax })),
    ...devices.flatMap(({ name, size, memLimit, writebackBudget, backing }, index) =>
      settings(`devices[${index}]`, name, {
        size,
        memLimit,
        writebackBudget,
        'backing.maxSize': backing?.type === 'swapfile' ? backing.maxSize : undefined,
      }),
    ),
  ];
}

function meaningsOfBare(number: number): string {
  if (number <= 100) return `${number}% of RAM, or ${number}${number <= 64 ? 'G' : 'M'}`;
  return number % 1024 === 0 ? `${number}M, which is ${formatSize(number * MIB)}` : `${number}M`;
}

function meaningsOfHuge(bytes: number, ramBytes: number): string {
  // A little too much is a config from a larger machine. Far too much is a slip of one unit.
  const isSlip = bytes > 8 * ramBytes && bytes / 1024 <= ramBytes;
  return `${isSlip ? `${formatSize(bytes / 1024)}, or ` : ''}a part of RAM such as 20%`;
}
