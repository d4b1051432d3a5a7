// npm run bench:swap -- [--only PART,...] [--rounds N] [--release FOLDER] [--pages FILE] [TRACE...]
// npm run bench:swap -- --record WORKLOAD [--prepare COMMAND] TRACE
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { MACHINE, SCRATCH } from './support/workbench.js';
import { coldImageDensity, measure, PARTS, type Part } from './swap/measure.js';
import { record } from './swap/record.js';
import { printReplays, printTrace } from './swap/tables.js';
import { printTargets } from './swap/targets.js';
import { Trace } from './swap/trace.js';

const { values, positionals: traceFiles } = parseArgs({
  allowPositionals: true,
  options: {
    only: { type: 'string', default: PARTS.join() },
    rounds: { type: 'string', default: '1' },
    release: { type: 'string' },
    pages: { type: 'string' },
    record: { type: 'string' },
    prepare: { type: 'string' },
  },
});

async function recordOnly(workload: string): Promise<void> {
  if (traceFiles.length !== 1) throw new Error('--record takes a workload, and then the file for its trace');
  await record(traceFiles[0], { workload, prepare: values.prepare });
  printTrace(Trace.read(traceFiles[0]));
}

async function replayAll(): Promise<void> {
  const [parts, rounds] = [new Set(values.only.split(',') as Part[]), Number(values.rounds)];
  for (const part of parts) {
    if (!PARTS.includes(part)) throw new Error(`There is no part "${part}"; there are ${PARTS.join(', ')}`);
  }
  if (!(Number.isInteger(rounds) && rounds > 0)) throw new Error(`--rounds takes a count, not "${values.rounds}"`);
  if (values.release !== undefined && !existsSync(join(values.release, 'dist'))) {
    throw new Error(`${values.release} is not built: run "npm ci && npm run build" there`);
  }
  if (traceFiles.length === 0) {
    traceFiles.push(join(SCRATCH, 'servers.trace'));
    await record(traceFiles[0], { workload: 'servers', prepare: values.prepare });
  }

  if (!parts.has('images')) console.log(MACHINE);
  const imageDensity = parts.has('images') ? await coldImageDensity(values.pages) : undefined;
  for (const file of traceFiles) {
    const trace = Trace.read(file);
    printTrace(trace);
    const measured = await measure(trace, { parts, rounds, releaseRoot: values.release });
    printReplays(measured);
    printTargets(measured, imageDensity);
  }
}

await (values.record === undefined ? replayAll() : recordOnly(values.record));
