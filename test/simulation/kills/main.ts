import { parseArgs } from 'node:util';
import { simulateKills } from './simulation.js';

const { values } = parseArgs({ options: { kills: { type: 'string' }, seed: { type: 'string' } } });
const [killCount, seed] = [Number(values.kills), Number(values.seed ?? 1)];
if (!Number.isSafeInteger(killCount) || killCount < 1 || !Number.isSafeInteger(seed)) {
  console.error('Usage: npm run simulate -- --kills N [--seed S], with whole numbers');
  process.exit(2);
}

try {
  const reached = await simulateKills(seed, killCount);
  for (const path of [...reached.keys()].sort()) console.log(String(reached.get(path)).padStart(10), path);
  console.log(`${killCount} kills from seed ${seed} passed`);
} catch (error) {
  const replay = `Replay it with: npm run simulate -- --seed ${seed} --kills ${killCount}`;
  console.error(`${(error as Error).message}\n${replay}\n\n${(error as Error).stack}`);
  process.exitCode = 1;
}
