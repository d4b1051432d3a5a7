// npm run simulate:mutants [-- PART_OF_A_NAME]
//
// Checks the checker. Each bug below is planted alone in a scratch build, and the simulation must then fail.
import { ScratchBuild } from './build.mjs';

const OPERATIONS = '2000000';

/** Name, file, the text as it is, and the text with the bug. */
const MUTANTS = [
  [
    'writeback ignores a rewrite',
    'devices/packed-link.ts',
    'if (alive.has(entry))',
    'if (this.evictable(placements[index].slot) === entry)',
  ],
  ['a stale copy is not released', 'devices/packed-link.ts', 'else this.store.release(', 'else void ('],
  ['a refused folio keeps its charges', 'policy/intake.ts', 'staged.unwind();\n    }\n    this.adm', '}\n    this.adm'],
  ['a large folio that fails keeps its pages', 'policy/intake.ts', 'staged.unwind();\n    }\n  }', '}\n  }'],
  [
    'a waiting write keeps no copy',
    'api/requests.ts',
    'data.length) ? copyOf(data) : data',
    'data.length) ? data : data',
  ],
  [
    'a request overtakes another',
    '../../system/src/scheduling/range-lock.ts',
    'if (holder.firstSlot <= firstSlot && ',
    'if (',
  ],
  ["an ancestor's limit is ignored", 'cgroups/cgroup.ts', 'this : this.parent?.findFull()', 'this : undefined'],
  ['recompression ignores a change', 'policy/regrouper.ts', 'alive.has(entry) && ', 'true || '],
  ['a freed group stays decompressed', 'pages/cold-groups.ts', 'this.close(group);', ''],
  ['a group stays charged to a stranger', 'pages/cold-groups.ts', 'return this.settleAccount(group)', 'return'],
  ['a page in a store is not checked', 'codecs/packed-page.ts', ' && checksumOf(target) === checksum', ''],
  ['a rewritten page is dropped as clean', 'devices/image-link.ts', 'dirty.has(slot) ? 0 : ', ''],
  ['a torn write loses the old page', 'devices/image-link.ts', 'this.image.rescued.set(', 'void ('],
  [
    'a flush leaves out trims',
    'devices/image-writer.ts',
    'writeAll([this.dirty, this.erased]);',
    'writeAll([this.dirty]);',
  ],
  ['a failed sync is not made good', 'devices/image-writer.ts', 'this.distrust();', ''],
  ['a restart forgets lost writes', 'saved-state/snapshot-saver.ts', 'const slot of suspect', 'const slot of []'],
  ['a crash brings old pages back', 'policy/intake.ts', ' slots.savedCopy?.beforeChange();', ''],
];

const build = new ScratchBuild();
for (const [name, file, right, wrong] of MUTANTS.filter(([name]) => name.includes(process.argv[2] ?? ''))) {
  const path = `libs/zswap/src/${file}`;
  build.compile(path, (text) => {
    if (text.split(right).length !== 2) throw new Error(`${path} does not have "${right}" exactly once`);
    return text.replace(right, () => wrong);
  });
  const { stderr } = build.run(['--operations', OPERATIONS], { encoding: 'utf8' });
  const seed = /Replay it with: .*--seed (\d+)/.exec(stderr)?.[1];
  console.log(seed ? `caught    ${name}: seed ${seed}, ${stderr.split('\n')[0]}` : `SURVIVED  ${name} ${stderr}`);
  if (!seed) process.exitCode = 1;
  build.compile(path);
}
