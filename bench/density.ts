// npm run bench:density -- [--only PART,...] [--chart FILE.svg] [PAGES_FILE]
import { parseArgs } from 'node:util';
import { coldReads, residentMemory } from './density/costs.js';
import { driversAndCodecs } from './density/drivers.js';
import { wholeSystems } from './density/whole-systems.js';
import { loadCorpus, runParts } from './support/workbench.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { only: { type: 'string' }, chart: { type: 'string' } },
});
const corpus = loadCorpus(positionals[0]);
await runParts(
  {
    systems: () => wholeSystems(corpus, values.chart),
    cold: () => coldReads(corpus),
    memory: () => residentMemory(corpus),
    drivers: () => driversAndCodecs(corpus),
  },
  values.only,
);
