import { posix } from 'node:path';
import type { Command } from 'commander';
import type { CgroupChange, CgroupView } from '#client';
import { defaultCommand, examples } from '../invocation/arguments.js';
import { connect } from '../invocation/find-daemon.js';
import { formatLimit, formatPercent, print, table } from '../terminal/output.js';

const HEADINGS = ['CGROUP', 'CURRENT', 'MAX', 'USE', 'IN-RAM', 'ON-DISK', 'REFUSALS', 'WRITEBACK'];
const ALIGNMENT = '<>>>>>>';
const COLUMN_HELP = `Figures cover the subtree. CURRENT is compressed, and is what MAX limits.
IN-RAM and ON-DISK are uncompressed.`;

export function addCgroups(program: Command): void {
  const cgroups = program
    .command('cgroups')
    .description('show the tree of cgroups, or set or remove one')
    .addHelpText('after', `\n${COLUMN_HELP}\n${examples('cgroups', 'cgroups set /vms/a --zswap-max 512M')}`);
  defaultCommand(cgroups, 'tree')
    .alias('list')
    .description('show each cgroup against its limit (the default)')
    .action(async (_, command: Command) => print(command, await (await connect(command)).cgroups(), tree));
  cgroups
    .command('set <path>')
    .description('make a cgroup, or change its limits')
    .option('--zswap-max <size>', 'compressed bytes for the whole subtree, or max; 0 sends everything to disk')
    .option('--writeback <on|off>', 'whether its pages may go to a backing store')
    .action(async (path: string, change: CgroupChange, command: Command) => {
      const cgroup = await (await connect(command)).setCgroup(path, change);
      print(command, cgroup, () => table([HEADINGS, rowOf(cgroup.path, cgroup)], ALIGNMENT));
    });
  cgroups
    .command('remove <path>')
    .description('remove a cgroup; its parent takes over its pages')
    .action(async (path: string, _, command: Command) => {
      await (await connect(command)).removeCgroup(path);
      print(command, { removed: path }, () => `Removed ${path}`);
    });
}

function tree(cgroups: readonly CgroupView[]): string[] {
  const [root, ...others] = cgroups.toSorted((one, other) => (one.path < other.path ? -1 : 1));
  const childrenOf = new Map(cgroups.map(({ path }) => [path, [] as CgroupView[]]));
  for (const cgroup of others) childrenOf.get(posix.dirname(cgroup.path))?.push(cgroup);
  const branches = (parent: CgroupView, indent: string): string[][] =>
    (childrenOf.get(parent.path) ?? []).flatMap((child, position, siblings) => {
      const [twig, trunk] = position === siblings.length - 1 ? ['└─', '  '] : ['├─', '│ '];
      return [rowOf(indent + twig + posix.basename(child.path), child), ...branches(child, indent + trunk)];
    });
  return table([HEADINGS, rowOf(root.path, root), ...branches(root, '')], ALIGNMENT);
}

function rowOf(label: string, { zswapCurrent, zswapMax, stat, writeback, effectiveWriteback }: CgroupView): string[] {
  return [
    label,
    ...[zswapCurrent, zswapMax].map(formatLimit),
    zswapMax === 'max' ? '-' : formatPercent(zswapCurrent, zswapMax),
    ...[stat.zswapped, stat.backed].map(formatLimit),
    String(stat.refusals),
    effectiveWriteback ? 'on' : `off${writeback ? ' (inherited)' : ''}`,
  ];
}
