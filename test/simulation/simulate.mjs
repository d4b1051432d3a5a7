// npm run simulate -- [--operations N | --kills N] [--seed S]
import { ScratchBuild } from './build.mjs';

process.exitCode = new ScratchBuild().run(process.argv.slice(2), { stdio: 'inherit' }).status ?? 1;
