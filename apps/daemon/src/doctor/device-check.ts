import type { Finding } from '#client/api';
import { shellWord } from '#system/shell-word';
import type { Device, Zswap } from '#zswap';
import type { DevicesService } from '../devices/devices.service.js';
import { formatSize } from '../text/format-size.js';
import { error, warning, type Hint, type Outcome } from './check.js';

/** A limit that has failed stores is still in the way while this much of it is used. */
const NEARLY_FULL = 0.8;

/** Is a store or a device in trouble? It reads what the cache knows, and asks no store. */
export class DeviceCheck {
  constructor(
    private readonly cache: Zswap,
    private readonly devices: DevicesService,
    private readonly hint: Hint,
  ) {}

  run(): Outcome {
    const all = this.devices.all();
    const ofDevices = all.flatMap(
      (device) => this.trouble(device) ?? this.failedStores(device) ?? this.budget(device) ?? [],
    );
    const summary = all.length === 1 ? `${all[0].name} is well` : `All ${all.length} devices are well`;
    return {
      summary: all.length === 0 ? 'There is no device' : summary,
      findings: [...this.damage(), ...ofDevices, ...this.waitingPages(new Set(all.map(({ name }) => name)))],
    };
  }

  private trouble(device: Device): Finding | undefined {
    const { name, problem } = device;
    const reset = `stop whatever swapped onto it, then run ${this.hint(`reset ${name}`)}`;
    if (device.hasLostPages) return error('device_lost', problem as string, `First ${reset}`, name);
    if (device.isUnavailable) {
      const remedy = `Mend that, then run ${this.hint(`retry ${name}`)}. To give up its pages instead, ${reset}`;
      return error('device_unavailable', problem as string, remedy, name);
    }
    // `problem` also tells of a lack of room for saving, which has a check of its own.
    const storeProblem = device.parts.health.problem;
    if (storeProblem !== undefined) {
      const mend = / is full/.test(storeProblem)
        ? "Make room there, or raise the store's maxSize"
        : 'Mend its disk or server';
      return error('store_in_trouble', storeProblem, `${mend}. The daemon then goes on by itself`, name);
    }
    const socketProblem = this.devices.socketProblemOf(device);
    if (socketProblem === undefined) return undefined;
    return error('no_socket', socketProblem, 'Mend that; the daemon keeps trying to make the socket', name);
  }

  private failedStores({ name, parts: { usage, home, link, budget } }: Device): Finding | undefined {
    if (usage.failedWrites === 0 || (link && home.heir.mayWriteBack && budget.remainingPages > 0)) return undefined;
    const { limit, pools } = this.cache.core;
    const limits: [name: string, usedBytes: number, maxBytes: number, command: string][] = [
      ['its memLimit', usage.memoryBytes, usage.limitBytes, `devices set ${name} --mem-limit`],
    ];
    for (let cgroup = home.heir; cgroup.parent; cgroup = cgroup.parent) {
      const { path, chargedBytes, maxBytes } = cgroup;
      limits.push([`the limit of ${path}`, chargedBytes, maxBytes, `cgroups set ${shellWord(path)} --zswap-max`]);
    }
    limits.push(["the pool's limit", pools.usedBytes, limit.limitBytes, 'pool set --max-size']);
    const reached = limits.find(([, usedBytes, maxBytes]) => usedBytes >= NEARLY_FULL * maxBytes);
    if (!reached) return undefined;
    const [limitName, , maxBytes, command] = reached;
    const problem = `Stores to ${name} have failed: it is at ${limitName}, ${formatSize(maxBytes)}, and cannot write back`;
    const other = link ? 'Or allow writeback, in its cgroup and its budget' : 'Or give the device a backing store';
    return error('stores_fail', problem, `Raise the limit: ${this.hint(`${command} SIZE`)}. ${other}`, name);
  }

  private budget({ name, parts: { link, budget } }: Device): Finding | undefined {
    if (!link || budget.remainingPages > 0 || budget.limitPages === 0) return undefined;
    const problem = `The writeback budget of ${name} is spent, so its stores fail once RAM is full`;
    const remedy = `Refill it: ${this.hint(`devices set ${name} --writeback-budget SIZE`)}`;
    return warning('budget_spent', problem, remedy, name);
  }

  private damage(): Finding[] {
    const count = this.cache.core.counters.decompressFail;
    if (count === 0) return [];
    const problem = `Reads have met damaged pages since the start (${count}); the log names them`;
    const remedy = `Check the disk and the RAM, and that Redis evicts no keys. ${this.hint('restart')} clears the count`;
    return [error('damaged_pages', problem, remedy)];
  }

  private waitingPages(known: ReadonlySet<string>): Finding[] {
    const { path, waitingDevices } = this.cache.sharedMemory();
    return waitingDevices
      .filter((name) => !known.has(name))
      .map((name) => {
        const problem = `There is no device ${name} now, but its pages wait in ${path} and take up the pool`;
        const keep = `To keep them, put the device back in the config and run ${this.hint('restart')}`;
        const drop = `To drop them, stop the daemon and run ${this.hint('shared-memory free')}`;
        return warning('pages_wait', problem, `${keep}. ${drop}`, name);
      });
  }
}
