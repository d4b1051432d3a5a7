import { isDeepStrictEqual, parseArgs } from 'node:util';
import { PATHS } from './paths.js';
import { simulate } from './simulation.js';

const SAMPLE_OPERATIONS = 2000;

const { values } = parseArgs({ options: { operations: { type: 'string' }, seed: { type: 'string' } } });
const [operationCount, seed] = [Number(values.operations ?? 200_000), Number(values.seed ?? 1)];
if (!Number.isSafeInteger(operationCount) || operationCount < 1 || !Number.isSafeInteger(seed)) {
  console.error('Usage: npm run simulate -- [--operations N] [--seed S], with whole numbers');
  process.exit(2);
}

// Fewer buffers of their own spare the collector.
Buffer.poolSize = 2 ** 17;

try {
  const sample = await simulate(seed, SAMPLE_OPERATIONS);
  const { reached, trace } = await simulate(seed, operationCount, (doneCount) => {
    if (doneCount % 500_000 === 0) console.log(`${doneCount} operations done`);
  });
  const replay = await simulate(seed, SAMPLE_OPERATIONS);
  if (!isDeepStrictEqual(replay, sample)) throw new Error(`Seed ${seed} does not replay exactly`);
  for (const path of [...new Set([...PATHS, ...reached.keys()])].sort()) {
    console.log(String(reached.get(path) ?? 0).padStart(10), path);
  }
  const cpuSeconds = Math.round((process.cpuUsage().user + process.cpuUsage().system) / 1e6);
  console.log(
    `${operationCount} operations from seed ${seed} passed in ${cpuSeconds} s of CPU; trace ${trace.toString(16)}`,
  );
} catch (error) {
  console.error(`${(error as Error).message}\n\n${((error as Error).cause as Error | undefined)?.stack ?? ''}`);
  process.exitCode = 1;
}
