import { setTimeout as sleep } from 'node:timers/promises';
import { Zswapd } from '../support/servers.js';
import { printTable } from '../support/workbench.js';

/** The first minute, which includes the collections with which V8 shrinks its heap once after a start. */
export async function idle(): Promise<void> {
  const server = await Zswapd.start();
  const atStart = server.residentBytes;
  const [cpuBefore, seconds] = [server.cpuSeconds, 60];
  await sleep(seconds * 1000);
  const cpuPercent = ((server.cpuSeconds - cpuBefore) / seconds) * 100;
  printTable(
    'An idle daemon',
    ['CPU, % of a core', 'RSS when ready, MB', 'RSS later, MB'],
    [[cpuPercent, atStart / 1e6, server.residentBytes / 1e6]],
  );
  await server.kill();
}
