import { spawnSync } from 'node:child_process';
import { machine } from 'node:os';

const PROGRAMS = { qemu: [`qemu-system-${machine()}`, '/usr/libexec/qemu-kvm'], libvirt: ['virsh'] };

/** Whether this host's program is from before that release. One that is not installed counts as old. */
export function isOlder(software: keyof typeof PROGRAMS, major: number, minor: number): boolean {
  for (const program of PROGRAMS[software]) {
    const { stdout } = spawnSync(program, ['--version'], { encoding: 'utf8', timeout: 10_000 });
    const version = /(\d+)\.(\d+)/.exec(stdout ?? '');
    if (version) return (Number(version[1]) - major || Number(version[2]) - minor) < 0;
  }
  return true;
}
