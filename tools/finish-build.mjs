// Adds to dist what the compiler does not make.
import { chmodSync, cpSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { relative } from 'node:path';

const BIN = 'dist/apps/cli/src/main.js';
/** Where version 0.1 had its bin. Scripts and unit files may name this path. */
const FORWARDER = 'dist/apps/daemon/src/main.js';
/** The command in a checkout. */
const LINK = 'dist/zswapd';

cpSync('apps/dashboard/src', 'dist/apps/dashboard/src', { recursive: true, filter: (path) => !path.endsWith('.ts') });
writeFileSync(FORWARDER, "#!/usr/bin/env node\nimport '../../cli/src/main.js';\n");
for (const path of [BIN, FORWARDER]) chmodSync(path, 0o755);
rmSync(LINK, { force: true });
symlinkSync(relative('dist', BIN), LINK);
