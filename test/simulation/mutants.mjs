// npm run simulate:mutants [-- PART_OF_A_NAME], where `kills` names all the bugs of order
//
// Checks the checker. Each bug below is planted alone in a scratch build, and the simulation must then fail.
import { ScratchBuild } from './build.mjs';

const OPERATIONS = '2000000';
const KILLS = '5000';

/** Name, file, the text as it is, and the text with the bug. */
const MUTANTS = [
  [
    'writeback ignores a rewrite',
    'devices/packed-link.ts',
    'if (alive.has(entry)) total',
    'if (this.evictable(placements[index].slot) === entry) total',
  ],
  ['a stale copy is not released', 'devices/packed-link.ts', 'else this.store.release(', 'else void ('],
  ['a page that came back keeps its record', 'devices/packed-link.ts', 'slots.put(slot', 'slots.exchange(slot'],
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
  ['squeezing ignores a change', 'policy/squeezer.ts', 'if (!isCurrent(member)) continue;', ''],
  ['a shared page gets a dictionary', 'policy/squeezer.ts', 'isShared ? undefined : dictionary', 'dictionary'],
  ['a group keeps its dictionary for ever', 'pages/cold-groups.ts', 'this.dictionaries.release(', 'void ('],
  ['a store that waits for room keeps no copy', 'policy/intake.ts', 'copy = copyOf(folio)', 'copy = folio'],
  ['a full pool grows for a store', 'policy/intake.ts', ' || growth?.due', ''],
  ['a freed group stays decompressed', 'pages/cold-groups.ts', 'this.close(group);', ''],
  ['a group stays charged to a stranger', 'pages/cold-groups.ts', 'return this.settleAccount(group)', 'return'],
  ['shared content stays charged to a stranger', 'pages/deduplicator.ts', 'return this.settlePayer(content)', 'return'],
  ['a holder that moves is not found again', 'pages/holdings.ts', 'if (record !== first) index.add(record);', ''],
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
  [
    'a crash brings old pages back',
    'policy/intake.ts',
    'this.device.slots.savedCopy?.beforeChange();\n    const',
    'const',
  ],
];

/** Each breaks a rule of order in shared memory, which only a kill can show. */
const ORDER_MUTANTS = [
  [
    'compaction repoints before it copies',
    '../../drivers/src/zsmalloc/zsmalloc.ts',
    'this.zspages.write(target, sizeClass, targetSlot, payload);',
    'this.locations.set(handle, 0, locationOf(target, targetSlot)); this.zspages.write(target, sizeClass, targetSlot, payload);',
  ],
  [
    'a record is released before its page is back',
    'devices/packed-link.ts',
    'slots.put(slot, entry);',
    '{ const old = slots.index.swap(slot, entry); this.release(old); slots.ledger?.commit([entry], [old]); pages.remove(old); }',
  ],
  ['a commit has no commit point', 'pages/commit-log.ts', 'this.records.set(HEAD, 0, this.count);', ''],
  ['a commit is not redone', 'pages/commit-log.ts', 'Math.min(this.records.get(HEAD, 0), MAX_WRITES)', '0'],
  [
    'a folio is published page by page',
    'devices/staged-folio.ts',
    'slots.publish(this.firstSlot, entries);',
    'entries.forEach((entry, at) => slots.publish(this.firstSlot + at, [entry]));',
  ],
  [
    'old content is freed first',
    'pages/contents.ts',
    ...swapped('this.repoint(entry, form, reference);', 'this.free(entry, oldForm, oldReference);'),
  ],
  ['a dictionary is not in the catalog', 'pages/dictionaries.ts', 'this.catalog?.set(', 'void ('],
  [
    'an alias points before its content is whole',
    'pages/contents.ts',
    'this.copy(entry, shared);\n    this.repoint(entry, formOf(Kind.alias, weight), shared);',
    `const old = [this.entries.form(entry), this.entries.reference(entry)];
    this.repoint(entry, formOf(Kind.alias, weight), shared);
    this.repoint(shared, ...old);`,
  ],
  [
    'writeback lets go of shared content first',
    'pages/page-store.ts',
    ...swapped(
      'this.contents.replace(entry, backedForm(length, encoding, serial), location);',
      'this.dedup.withdraw(entry, content);',
    ),
  ],
  [
    'an entry names an encrypted record before it has the serial',
    'pages/page-store.ts',
    ...swapped(
      'this.entries.setSerial(entry, serial);',
      'this.contents.replace(entry, backedForm(length, encoding, serial), location);',
    ),
  ],
  [
    'a trim frees first',
    'devices/slots.ts',
    'this.ledger?.commit([], [entry]);\n      this.index.delete(slot);\n      this.dispose(entry);',
    'this.index.delete(slot); this.dispose(entry); this.ledger?.commit([], [entry]);',
  ],
  [
    'a spill overwrites the only copy',
    'devices/image-writer.ts',
    'if (this.rescued.size > 0) ledger.holdAside(this.rescued);',
    '',
  ],
  ['a spill overwrites zeros', 'devices/image-writer.ts', 'return this.beforeTrim(firstSlot, slotCount);', 'return;'],
  ["an image's trim is not published", 'devices/folios.ts', 'link?.image?.beforeTrim(slot, endSlot - slot);', ''],
  [
    'a trim is withdrawn before the image has it',
    'devices/image-writer.ts',
    'const trimCount = this.trims.length;',
    'const trimCount = 0; this.dropTrims();',
  ],
  [
    'a device leaves shared memory before it is saved',
    'saved-state/closer.ts',
    'if (isWhole && stateFile) await',
    'this.keeper?.withdraw(); if (isWhole && stateFile) await',
  ],
];

/** Two statements that follow each other, as they are and the other way round. */
function swapped(first, second) {
  return [`${first}\n    ${second}`, `${second} ${first}`];
}

const trials = [
  ...MUTANTS.map((mutant) => [...mutant, ['--operations', OPERATIONS]]),
  ...ORDER_MUTANTS.map((mutant) => [...mutant, ['--kills', KILLS]]),
];
const build = new ScratchBuild();
for (const [name, file, right, wrong, effort] of trials) {
  if (!`${name} ${effort[0]}`.includes(process.argv[2] ?? '')) continue;
  const path = `libs/zswap/src/${file}`;
  build.compile(path, (text) => {
    if (text.split(right).length !== 2) throw new Error(`${path} does not have "${right}" exactly once`);
    return text.replace(right, () => wrong);
  });
  const { stderr } = build.run(effort, { encoding: 'utf8' });
  const seed = /Replay it with: .*--seed (\d+)/.exec(stderr)?.[1];
  console.log(seed ? `caught    ${name}: seed ${seed}, ${stderr.split('\n')[0]}` : `SURVIVED  ${name} ${stderr}`);
  if (!seed) process.exitCode = 1;
  build.compile(path);
}
