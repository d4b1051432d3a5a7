#!/usr/bin/env node
import { run } from './program.js';

const exitCode = await run(process.argv);
// A plugin may have left a timer running, so the process is ended here, once its output is out.
for (const stream of [process.stdout, process.stderr]) await new Promise((resolve) => stream.write('', resolve));
process.exit(exitCode);
