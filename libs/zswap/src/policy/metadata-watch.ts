import type { Cgroup } from '../cgroups/cgroup.js';
import type { OpenDevices } from '../devices/device-parts.js';
import type { Log } from '../log.js';
import type { Account, Accounts } from '../pages/accounts.js';

/** Less than this is not worth a warning, however low the limit. */
const NOTABLE_BYTES = 2 ** 20;

/**
 * Warns of a tenant whose metadata takes more RAM than its limit. No limit can bound that: zeros must always be taken, and
 * a page that is written back needs its entry all the same.
 */
export class MetadataWatch {
  private readonly warned = new WeakSet<object>();

  constructor(
    private readonly devices: OpenDevices,
    private readonly accounts: Accounts,
    private readonly log: Log,
  ) {}

  /** The account's part of what its device's slots and entries take. */
  bytesOf({ device, tally }: Account): number {
    const slots = this.devices.get(device)?.slots;
    return slots?.index.size ? (tally.inRam + tally.backed) * (slots.tableBytes / slots.index.size) : 0;
  }

  check(): void {
    const sums = new Map<Cgroup, number>();
    for (const { name, slots, usage } of this.devices.values()) {
      this.judge(usage, slots.tableBytes, `Device ${name}`, 'memLimit');
      for (const account of this.accounts.within(usage)) {
        for (let cgroup: Cgroup | undefined = account.cgroup; cgroup; cgroup = cgroup.parent) {
          if (cgroup.maxBytes < Infinity) sums.set(cgroup, (sums.get(cgroup) ?? 0) + this.bytesOf(account));
        }
      }
    }
    for (const [cgroup, sizeBytes] of sums) this.judge(cgroup, sizeBytes, `Cgroup ${cgroup.path}`, 'zswapMax');
  }

  /** A tenant is warned of again only after it has been well below. */
  private judge(tenant: { limitBytes: number }, sizeBytes: number, name: string, setting: string): void {
    const boundBytes = Math.max(NOTABLE_BYTES, tenant.limitBytes);
    if (sizeBytes < boundBytes / 2) this.warned.delete(tenant);
    if (sizeBytes <= boundBytes || this.warned.has(tenant)) return;
    this.warned.add(tenant);
    const excess = `${name} has ${Math.round(sizeBytes)} bytes of metadata in RAM, beside its ${setting} of ${tenant.limitBytes}`;
    this.log(
      'warn',
      `${excess}. Same-filled and written-back pages need metadata too; only a smaller device bounds it`,
    );
  }
}
