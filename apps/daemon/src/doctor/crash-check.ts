import { dirname } from 'node:path';
import type { Finding } from '#client/api';
import type { SharedMemory } from '#system';
import { shellWord } from '#system/shell-word';
import type { Zswap } from '#zswap';
import { sharedBytesFor } from '#zswap/internal';
import { folderBytes } from '../shared-memory/footprint.js';
import { formatSize } from '../text/format-size.js';
import { error, orSmallerPool, warning, type Hint, type Outcome } from './check.js';
import { ipcRemoval } from './ipc-removal.js';
import { Probe } from './probe.js';

/** Will a crash keep the pages? */
export class CrashCheck {
  private readonly systemd = new Probe(ipcRemoval);

  constructor(
    private readonly cache: Zswap,
    private readonly hint: Hint,
  ) {}

  async run(): Promise<Outcome> {
    const memory = this.cache.core.shared?.memory;
    if (!memory) return { summary: '', findings: [this.absence()] };
    const findings = [
      ...(memory.isIntact() ? this.lackOfRoom(memory) : [this.deletion(memory)]),
      ...this.unsafeDrivers(),
    ];
    if (memory.path.startsWith('/dev/shm/')) findings.push(...((await this.systemd.answer()) ?? []));
    return { summary: `The pages are in shared memory, in ${dirname(memory.path)}`, findings };
  }

  private absence(): Finding {
    const { problem } = this.cache.sharedMemory();
    const restart = this.hint('restart');
    if (problem === null) {
      const remedy = `Set sharedMemory to auto, then run ${restart}`;
      return warning('shared_memory_off', 'Shared memory is off, so a crash loses the pages in RAM', remedy);
    }
    const room =
      'Enlarge /dev/shm (in Docker, with --shm-size), lower pool.maxSize, or name another tmpfs in sharedMemory';
    const remedy = /native calls/.test(problem) ? 'Turn native calls on; see Codecs' : `${room}. Then run ${restart}`;
    return warning('no_shared_memory', problem, remedy);
  }

  private deletion({ path }: SharedMemory): Finding {
    const problem = `Files in ${path} were deleted, so a crash loses the pages in RAM`;
    const remedy = `Run ${this.hint('restart')}, and find what deleted them: often a cleaning job, or systemd's RemoveIPC`;
    return error('shared_memory_deleted', problem, remedy);
  }

  private lackOfRoom(memory: SharedMemory): Finding[] {
    const neededBytes = sharedBytesFor(this.cache.core.limit.maxBytes);
    const roomBytes = memory.freeBytes() + folderBytes(memory.path);
    if (roomBytes >= neededBytes) return [];
    const folder = dirname(memory.path);
    const [room, needed] = [roomBytes, neededBytes].map(formatSize);
    const problem = `${folder} has room for ${room} and a full pool needs ${needed}, so the pool stops short of its limit`;
    const more = `Give the tmpfs of ${shellWord(folder)} ${formatSize(neededBytes - roomBytes)} more (mount -o remount,size=…)`;
    const poolBytes = (roomBytes - sharedBytesFor(0)) * (this.cache.core.limit.maxBytes / neededBytes);
    return [warning('shared_memory_small', problem, more + orSmallerPool(poolBytes, this.hint))];
  }

  private unsafeDrivers(): Finding[] {
    const { all, current } = this.cache.core.pools;
    const drivers = new Set(all.map(({ recipe }) => recipe.driver).filter(({ recover }) => !recover));
    return [...drivers].map((driver) => {
      const problem = `Driver ${driver.type} cannot recover, so a crash loses the devices that have pages with it`;
      const move = `${this.hint('restart')} moves the pages that it still has`;
      const change = `Choose one that can: ${this.hint('pool set --driver zsmalloc')}. Then ${move}`;
      return warning('driver_cannot_recover', problem, driver === current.recipe.driver ? change : move);
    });
  }
}
