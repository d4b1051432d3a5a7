// zswapd as its users get it. Everything is built and installed in scratch folders, with npm's cache or its registry.
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { launch, outputOf } from '../support/cli.js';
import { cleanUp, ROOT, scratchFolder, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const PATIENCE_MS = 900_000;
const QUIETLY = ['--prefer-offline', '--no-audit', '--no-fund'];
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const checkout = scratchFolder();
let tarball;

jest.setTimeout(PATIENCE_MS);
afterAll(cleanUp);

const run = (cwd, command, ...args) => outputOf(launch(command, args, { cwd, timeout: PATIENCE_MS }));

// What a clone would hold if the working tree were committed.
beforeAll(async () => {
  const paths = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const path of paths.split('\0')) {
    if (path && existsSync(join(ROOT, path))) cpSync(join(ROOT, path), join(checkout, path));
  }
  const git = (...args) => run(checkout, 'git', '-c', 'user.name=test', '-c', 'user.email=test@localhost', ...args);
  await git('init');
  await git('add', '.');
  await git('commit', '--no-gpg-sign', '-m', 'Copy');
  await run(checkout, 'npm', 'ci', ...QUIETLY);
  [tarball] = JSON.parse(
    await run(checkout, 'npm', 'pack', '--json', '--ignore-scripts', '--foreground-scripts=false'),
  );
});

/** Runs a daemon while `use` does, and expects it to stop cleanly. */
async function withDaemon(cwd, [command, ...args], use) {
  const stateDir = join(scratchFolder(), 'state');
  const options = { cwd, timeout: PATIENCE_MS };
  const serving = launch(command, [...args, '--state-dir', stateDir, '--http', '127.0.0.1:0'], options);
  await until(() => serving.output().stdout.includes('is ready') || serving.child.exitCode !== null, 120_000);
  if (serving.child.exitCode !== null) await outputOf(serving);
  const { url, pid } = JSON.parse(readFileSync(join(stateDir, 'daemon.json'), 'utf8'));
  await use({ url, stateDir }).finally(() => process.kill(pid));
  await outputOf(serving);
}

async function expectDashboard(url) {
  const page = await (await fetch(url)).text();
  const assets = new Set(page.match(/(?<=(?:src|href)="dashboard\/)[^"]+/g));
  expect(assets).toContain('main.js');
  for (const name of assets) {
    const response = await fetch(`${url}/dashboard/${name}`);
    expect([name, response.status]).toEqual([name, 200]);
    for (const imported of (await response.text()).match(/(?<=from '\.\/)[^']+/g) ?? []) assets.add(imported);
  }
}

it('starts with npm ci and npm start', () =>
  withDaemon(checkout, ['npm', 'start', '--'], ({ url }) => expectDashboard(url)));

it('packs the product alone, with a bin that can be run', () => {
  const paths = tarball.files.map(({ path }) => path);
  const isStray = (path) =>
    /^(?:dist\/)?(?:bench|test|tools)\/|\/testing\/|\.spec\.|tsbuildinfo|(?<!\.d)\.ts$/.test(path);
  expect(paths.filter(isStray)).toEqual([]);
  expect(tarball.files.find(({ path }) => path === manifest.bin.zswapd).mode & 0o111).toBe(0o111);
});

describe.each([
  ['the tarball, without scripts', () => [join(checkout, tarball.filename), '--ignore-scripts']],
  ['a git URL', () => [`git+file://${checkout}`]],
])('installed from %s', (_, source) => {
  const project = scratchFolder();
  const bin = join(project, 'node_modules/.bin/zswapd');

  beforeAll(async () => {
    writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
    await run(
      project,
      'npm',
      'install',
      ...source(),
      `@types/node@${manifest.devDependencies['@types/node']}`,
      ...QUIETLY,
    );
    cpSync(join(project, 'node_modules/zswapd/examples'), project, { recursive: true });
  });

  it('serves pages, recompresses them, and serves the dashboard', () =>
    withDaemon(project, [bin, 'serve', '--size', '2M'], async ({ url, stateDir }) => {
      const zswapd = (...args) => run(project, bin, ...args, '--state-dir', stateDir);
      const pages = makePages(1, 512, 'text');
      writeFileSync(join(project, 'in'), pages);
      await zswapd('import', 'swap0', 'in');
      expect(await zswapd('recompress')).toContain('recompressed 512 pages');
      await zswapd('export', 'swap0', 'out');
      expect(readFileSync(join(project, 'out')).compare(pages)).toBe(0);
      expect(await run(project, process.execPath, 'client.mjs', stateDir)).toContain('the same bytes: true');
      await expectDashboard(url);
    }));

  it('has the bin where version 0.1 had it, too', async () => {
    const oldBin = join(project, 'node_modules/zswapd/dist/apps/daemon/src/main.js');
    expect(await run(project, oldBin, '--version')).toBe(`${manifest.version}\n`);
  });

  it('runs the examples of the libraries', async () => {
    expect(await run(project, process.execPath, 'library.mjs')).toContain('the same bytes: true');
    expect(await run(project, process.execPath, 'check-driver.mjs')).toContain('keeps the contract');
  });

  it.each([
    ['nodenext', 'nodenext'],
    ['bundler', 'esnext'],
  ])('has types for every export under %s resolution', async (resolution, module) => {
    const names = Object.keys(manifest.exports).filter((name) => !name.endsWith('.json'));
    const program = `${names.map((name, index) => `export * as part${index} from 'zswapd${name.slice(1)}';`).join('\n')}
      import { Zswap } from 'zswapd';
      import { ZswapClient } from 'zswapd/client';
      import { zsmalloc } from 'zswapd/drivers';
      const cache = new Zswap({ driver: zsmalloc });
      // @ts-expect-error A type that did not resolve would be any, and take this.
      export const pages: string = (await (await ZswapClient.local()).stats()).storedPages;
      // @ts-expect-error Internal members are not promised.
      export const core = cache.core;`;
    writeFileSync(join(project, 'use.ts'), program);
    const flags = `--noEmit --strict --target es2022 --types node --listFiles --module ${module} --moduleResolution ${resolution}`;
    const tsc = join(checkout, 'node_modules/typescript/bin/tsc');
    const files = await run(project, process.execPath, tsc, ...flags.split(' '), 'use.ts');
    expect(files).toContain('client/src/client.d.ts');
    expect(files).not.toMatch(/@nestjs|express|class-validator/);
  });
});
