// npm run bench -- [--rounds N] [--seconds S] [--only PART,...] [--release FOLDER] [--gib N,...] [PAGES_FILE]
import { parseArgs } from 'node:util';
import { againstPeers } from './speed/against-peers.js';
import { againstRelease } from './speed/against-release.js';
import { disturbances } from './speed/disturbances.js';
import { encryption } from './speed/encryption.js';
import { idle } from './speed/idle.js';
import { library, restFolios } from './speed/other-doors.js';
import { recovery } from './speed/recovery.js';
import { sharedMemory } from './speed/shared-memory.js';
import { tenants } from './speed/tenants.js';
import { vhostUser } from './speed/vhost-user.js';
import { fourTimesThePool, tenTimesThePages } from './speed/working-sets.js';
import { isInstalled, loadCorpus, runParts } from './support/workbench.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '1.5' },
    only: { type: 'string' },
    release: { type: 'string' },
    gib: { type: 'string', default: '2' },
  },
});
if (!['nbdkit', 'cc'].every(isInstalled)) throw new Error("This needs Debian's nbdkit, libnbd-dev and a C compiler");

const effort = { rounds: Number(values.rounds), seconds: Number(values.seconds) };
const sizesGib = values.gib.split(',').map(Number);
if (!sizesGib.every((size) => size > 0)) throw new Error(`--gib takes sizes such as 2,8, not "${values.gib}"`);
const corpus = loadCorpus(positionals[0]);
const { release } = values;
await runParts(
  {
    ...(release && { release: () => againstRelease(corpus, effort, release) }),
    peers: () => againstPeers(corpus, effort),
    vhost: () => vhostUser(corpus, effort),
    library: () => library(corpus),
    rest: () => restFolios(corpus, effort),
    overflow: () => fourTimesThePool(corpus, effort),
    scale: () => tenTimesThePages(corpus, effort),
    disturbances: () => disturbances(corpus, effort),
    shared: () => sharedMemory(corpus, effort),
    encryption: () => encryption(corpus, effort),
    recovery: () => recovery(corpus, effort, sizesGib),
    tenants,
    idle,
  },
  values.only,
);
