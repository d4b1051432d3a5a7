import { CHECK, FILL, load } from '../support/load.js';
import { Server, Zswapd } from '../support/servers.js';
import { isInstalled, printTable, type Corpus } from '../support/workbench.js';
import { inTurn, mediansOf, RUN_COLUMNS, speedRatio, WORKLOADS, type Effort } from './against-peers.js';

/** One daemon over both of its transports, and QEMU's own back end on a file in RAM that it does not compress. */
export async function vhostUser(corpus: Corpus, effort: Effort): Promise<void> {
  if (!isInstalled('qemu-storage-daemon')) throw new Error("This needs Debian's qemu-system-common");
  const device = { name: 'swap0', size: '4G', backing: { type: 'swapfile' }, sockets: { vhostUser: 'vhost.sock' } };
  const zswapd = await Zswapd.start({ devices: [device] });
  const qemu = await Server.qemuStorageDaemon(corpus.bytes.length);
  const doors = {
    'zswapd, vhost-user': [zswapd, zswapd.vhostUserUri],
    'zswapd, NBD': [zswapd, zswapd.uri()],
    'qemu-storage-daemon': [qemu, qemu.vhostUserUri],
  } as const;
  const all = Object.values(doors);
  for (const [, uri] of all) await load(uri, corpus, FILL);
  const rows = [];
  for (const [name, workload] of Object.entries(WORKLOADS)) {
    const runs = await inTurn(
      corpus,
      all.map(([server, uri]) => [server, workload, uri]),
      effort,
    );
    for (const [index, door] of Object.keys(doors).entries()) {
      const ratios = runs.slice(1).map((others) => speedRatio(runs[index], others));
      rows.push([index === 0 ? name : '', door, ...ratios, ...mediansOf(runs[index])]);
    }
  }
  for (const [, uri] of all) await load(uri, corpus, CHECK);
  printTable('vhost-user-blk', ['Workload', 'Server', '× our NBD', '× QEMU', ...RUN_COLUMNS], rows);
  for (const server of [zswapd, qemu]) await server.kill();
}
