import { execFile, execFileSync, spawnSync } from 'node:child_process';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { WriteOrder, type BlockDevice, type Extent } from '#block-device';
import { NbdServer } from '#nbd';
import { ROOT, SCRATCH } from '../support/workbench.js';
import { GUEST_TOOL } from '../support/zram.js';
import { DEVICE_BYTES, TraceWriter } from './trace.js';

const GUEST_MIB = 192;

export interface GuestChoices {
  /** The name of a script in `workloads`, or the path of one like them. */
  readonly workload: string;
  /** A line for the guest's shell, to run before `swapon`. The swap device is `vdb`. */
  readonly prepare?: string;
}

/** A disk in RAM that notes each request in a trace. */
class RecordingDisk implements BlockDevice {
  readonly sizeBytes = DEVICE_BYTES;
  private readonly bytes = Buffer.alloc(DEVICE_BYTES);

  constructor(private readonly trace: TraceWriter) {}

  read(offset: number, target: Uint8Array): undefined {
    this.trace.add('R', offset, target.length);
    this.bytes.copy(target, 0, offset);
  }

  write(offset: number, data: Uint8Array): undefined {
    this.trace.add('W', offset, data.length, data);
    this.bytes.set(data, offset);
  }

  async writeInTurns(offset: number, data: Uint8Array): Promise<void> {
    this.write(offset, data);
  }

  zero(offset: number, length: number): undefined {
    this.trace.add('T', offset, length);
    this.bytes.fill(0, offset, offset + length);
  }

  flush(): undefined {
    return undefined;
  }

  extentAt(_offset: number, maxLength: number): Extent {
    return { length: maxLength, hole: false };
  }
}

/** Boots a guest whose programs outgrow its RAM, and writes what it asks of its swap device to `traceFile`. */
export async function record(traceFile: string, { workload, prepare = '' }: GuestChoices): Promise<void> {
  const folder = mkdtempSync(join(SCRATCH, 'guest-'));
  const [disk, scenario, socket] = ['disk', 'scenario', 'nbd.sock'].map((name) => join(folder, name));
  makeRootDisk(disk, findWorkload(workload));
  writeFileSync(scenario, `${prepare}\n${readFileSync(join(ROOT, 'tools/guest/workload.sh'), 'utf8')}`);

  const draft = `${traceFile}.unfinished`;
  const trace = new TraceWriter(draft);
  const opened = { device: new RecordingDisk(trace), order: new WriteOrder(), close: () => undefined };
  // The emulated guest needs the core more than it needs quick answers.
  const server = new NbdServer({ pollMicroseconds: 0 });
  try {
    await server.listen({ address: { path: socket }, catalog: { list: () => [''], open: () => opened } });
    const drive = `-drive if=virtio,format=raw,discard=unmap,file=nbd+unix:///?socket=${socket}`;
    const { stdout } = await promisify(execFile)('bash', [GUEST_TOOL, 'run', scenario, String(GUEST_MIB), disk], {
      env: { ...process.env, GUEST_OPTIONS: drive },
    });
    trace.finish(Number(/^livePages (\d+)$/m.exec(stdout)?.[1]));
    renameSync(draft, traceFile);
  } finally {
    await server.close();
    rmSync(draft, { force: true });
  }
}

function findWorkload(name: string): string {
  const script = [join(ROOT, `bench/swap/workloads/${name}.sh`), name].find((path) => existsSync(path));
  if (!script) throw new Error(`There is no workload "${name}" in bench/swap/workloads, and no such file`);
  return script;
}

/** Busybox, some text, and whatever the workload's `# needs:` line names, with its libraries. */
function makeRootDisk(image: string, workload: string): void {
  const root = `${image}.root`;
  const output = (program: string, ...args: string[]): string => execFileSync(program, args, { encoding: 'utf8' });
  for (const name of ['bin', 'dev', 'proc', 'tmp']) mkdirSync(join(root, name), { recursive: true });
  const needs = /^# needs: (.*)/m.exec(readFileSync(workload, 'utf8'))?.[1] ?? '';
  const paths = output('sh', '-c', `ls -d /bin/busybox ${needs}`).trim().split('\n');
  // ldd fails on folders and static programs, and lists the others' libraries all the same.
  const libraries = spawnSync('ldd', paths, { encoding: 'utf8' }).stdout.match(/\/\S+(?= \(0x)/g) ?? [];
  output('cp', '--recursive', '--dereference', '--parents', ...new Set([...paths, ...libraries]), root);
  for (const applet of output('/bin/busybox', '--list').trim().split('\n')) {
    if (!existsSync(join(root, 'bin', applet))) symlinkSync('busybox', join(root, 'bin', applet));
  }
  copyFileSync(workload, join(root, 'workload.sh'));
  output('python3', join(ROOT, 'tools/capture-pages.py'), '--text', join(root, 'text'));
  output('/usr/sbin/mke2fs', '-q', '-t', 'ext4', '-d', root, image, '1G');
}
