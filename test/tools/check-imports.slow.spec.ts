import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { launch } from '../support/cli.js';
import { cleanUp, ROOT, scratchFolder } from '../support/daemon.js';

const importing = (...names) => names.map((name, index) => `import type { T as T${index} } from '${name}';`).join('\n');
const ALIASES = Object.fromEntries(
  ['drivers', 'nbd', 'system', 'zswap'].map((name) => [`#${name}`, `./dist/libs/${name}/src/index.js`]),
);

const SOUND = {
  'package.json': JSON.stringify({ imports: ALIASES }),
  'node_modules/@nestjs/common/index.js': '',
  'apps/daemon/src/main.ts': importing('#zswap', '#nbd', '@nestjs/common', './a/inner/x.js'),
  'apps/daemon/src/a/inner/x.ts': importing('../../b/inner/y.js'),
  'apps/daemon/src/b/inner/y.ts': '',
  'libs/drivers/src/index.ts': importing('#system'),
  'libs/nbd/src/index.ts': importing('#system', 'node:net'),
  'libs/system/src/index.ts': '',
  'libs/zswap/src/index.ts': importing('./api/zswap.js'),
  'libs/zswap/src/api/zswap.ts': importing('../pools/pool.js', '../errors.js'),
  'libs/zswap/src/pools/pool.ts': importing('../codecs/codec.js', '#system'),
  'libs/zswap/src/pools/pool.spec.ts': importing('../api/zswap.js'),
  'libs/zswap/src/codecs/codec.ts': '',
  'libs/zswap/src/errors.ts': '',
};

/** A file, its one import, and the rule that this breaks. */
const PLANTED = [
  ['libs/system/src/up.ts', '#drivers', 'only-lower-layers'],
  ['libs/zswap/src/codecs/up.ts', '../pools/pool.js', 'only-lower-layers'],
  ['libs/zswap/src/cgroups/sideways.ts', '../pools/pool.js', 'only-lower-layers'],
  ['libs/zswap/src/limits.ts', './codecs/codec.js', 'only-lower-layers'],
  ['libs/zswap/src/api/entry.ts', '../index.js', 'only-lower-layers'],
  ['libs/zswap/src/api/driver.ts', '#drivers', 'the-cache-is-given-its-driver'],
  ['libs/zswap/src/misc/new.ts', '#system', 'part-has-no-layer'],
  ['libs/new/src/index.ts', '#system', 'part-has-no-layer'],
  ['libs/nbd/src/cache.ts', '#zswap', 'protocols-know-no-cache'],
  ['libs/nbd/src/nest.ts', '@nestjs/common', 'no-nest-in-libraries'],
  ['libs/nbd/src/relative.ts', '../../system/src/index.js', 'other-parts-by-#-name'],
  ['libs/nbd/src/deep.ts', '#system/arena', 'unknown-module'],
];

function check(files) {
  const cwd = scratchFolder();
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, path)), { recursive: true });
    writeFileSync(join(cwd, path), text);
  }
  return launch(process.execPath, [join(ROOT, 'tools/check-imports.js')], { cwd }).ended;
}

afterAll(cleanUp);

it('the import check names each type import that breaks a rule, and no other', async () => {
  const planted = Object.fromEntries(PLANTED.map(([file, name]) => [file, importing(name)]));
  const { code, stdout } = await check({ ...SOUND, ...planted });
  const found = [...stdout.matchAll(/error (\S+): (\S+) →/g)].map(([, rule, file]) => `${file} ${rule}`);
  expect(found.sort()).toEqual(PLANTED.map(([file, , rule]) => `${file} ${rule}`).sort());
  expect(code).toBe(1);
});

it('the import check finds a circle of folders in which no two files import each other', async () => {
  const { code, stdout } = await check({
    ...SOUND,
    'apps/daemon/src/b/other/z.ts': importing('../../a/other/w.js'),
    'apps/daemon/src/a/other/w.ts': '',
  });
  expect(stdout.match(/error .*/g)).toEqual(
    ['a', 'b'].map((name) => `error folder-in-a-circle: apps/daemon/src/${name}`),
  );
  expect(code).toBe(1);
});
