import { writeFileSync } from 'node:fs';
import { CHECK, FILL, load } from '../support/load.js';
import { Server, Zswapd } from '../support/servers.js';
import { isInstalled, MIB, printTable, type Corpus } from '../support/workbench.js';
import { measureZram } from '../support/zram.js';
import { barChart } from './chart.js';

type Memory = [label: string, sizeBytes: number];

function zram({ file }: Corpus): Memory[] {
  if (!isInstalled('qemu-system-x86_64')) return [];
  const { kernel, usedBytes } = measureZram(file);
  return Object.entries(usedBytes).map(([codec, used]) => [`Linux ${kernel} zram, ${codec}`, used]);
}

async function nbdkit(corpus: Corpus): Promise<Memory[]> {
  if (!isInstalled('nbdkit')) return [];
  const server = await Server.nbdkit('zstd');
  const before = server.residentBytes;
  await load(server.uri(), corpus, FILL);
  const grownBytes = server.residentBytes - before;
  await server.kill();
  return [['nbdkit, zstd', grownBytes]];
}

async function zswapd(corpus: Corpus, dedup: boolean): Promise<Memory[]> {
  const server = await Zswapd.start({ pool: { dedup } });
  await load(server.uri(), corpus, FILL);
  const hotBytes = await server.reportedBytes();
  const coldBytes = await server.coldBytes();
  await load(server.uri(), corpus, CHECK);
  await server.kill();
  const name = dedup ? 'zswapd with dedup' : 'zswapd';
  return [
    [`${name}, just written`, hotBytes],
    [`${name}, recompressed`, coldBytes],
  ];
}

export async function wholeSystems(corpus: Corpus, chartFile: string | undefined): Promise<void> {
  const peers = [...zram(corpus), ...(await nbdkit(corpus))];
  const all = [...peers, ...(await zswapd(corpus, false)), ...(await zswapd(corpus, true))];
  printTable(
    'Whole systems (zram: mem_used_total; nbdkit: growth of RSS; zswapd: pool and metadata)',
    ['System', 'MiB', 'Pages ÷ memory', ...peers.map(([label]) => `× ${label.replace(/^Linux \S+ /, '')}`)],
    all.map(([label, used]) => [
      label,
      used / MIB,
      corpus.bytes.length / used,
      ...peers.map(([, other]) => other / used),
    ]),
  );
  const bars = all.map(([label, used]) => ({
    label,
    value: corpus.bytes.length / used,
    isOurs: label.startsWith('zswapd'),
  }));
  if (chartFile)
    writeFileSync(
      chartFile,
      barChart(
        'Bytes of pages held in each byte of RAM',
        bars.sort((a, b) => a.value - b.value),
      ),
    );
}
