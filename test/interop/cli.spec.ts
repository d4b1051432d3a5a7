// The command line over TLS, with certificates from OpenSSL, and on a terminal from script(1).
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { Authority } from '../support/certificates.js';
import { cliWith, failure, launch } from '../support/cli.js';
import { cleanUp, MAIN, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(180_000);
const authority = new Authority(scratchFolder());
const { certPath: certFile, keyPath: keyFile } = authority.server();
const stranger = cliWith({ XDG_STATE_HOME: scratchFolder() });
let daemon;

// The certificate does not bear this address.
beforeAll(async () => (daemon = await startDaemon({ http: { listen: '127.0.0.2:0', tls: { certFile, keyFile } } })));
afterAll(cleanUp);

function onTerminal(line) {
  const env = { ZSWAPD_STATE_DIR: daemon.stateDir, NODE: process.execPath, MAIN, SHELL: '/bin/sh' };
  return launch('script', ['-qec', `"$NODE" "$MAIN" ${line}`, '/dev/null'], { env });
}

it("trusts the certificate that the state folder names, and no other daemon's", async () => {
  expect(await stranger.text('status', '--state-dir', daemon.stateDir)).toContain('swap0');
  const folder = scratchFolder();
  const other = new Authority(scratchFolder()).server().certPath;
  writeFileSync(join(folder, 'daemon.json'), JSON.stringify({ version: 1, url: daemon.url, certFile: other }));
  expect(await stranger.run('status', '--state-dir', folder)).toMatchObject(failure(3, /--ca-file/));
});

it('checks the authority and the name for a URL', async () => {
  const named = await startDaemon({ http: { tls: { certFile, keyFile } } });
  const status = ({ url, token }, ...more) => stranger.run('status', '--url', url, '--token', token, ...more);
  const trust = ['--ca-file', authority.root.certPath];
  expect(await status(named, ...trust)).toMatchObject({ code: 0 });
  expect(await status(named)).toMatchObject(failure(3, /--ca-file/));
  expect(await status(daemon, ...trust)).toMatchObject(failure(3, /does not match/));
  expect(await status({ ...named, url: named.url.replace('https', 'http') })).toMatchObject(failure(3, /use https/));
});

it('speaks TLS on a Unix socket', async () => {
  const { stateDir } = await startDaemon({ http: { listen: 'unix:./http.sock', tls: { certFile, keyFile } } });
  expect(await stranger.text('status', '--state-dir', stateDir)).toContain('swap0');
});

it('draws a progress bar, and keeps pages off the screen', async () => {
  const path = join(scratchFolder(), 'pages');
  writeFileSync(path, makePages(1, 1024));
  expect((await onTerminal(`import swap0 '${path}'`).ended).stdout).toMatch(
    /import \[.*\] \d+% .* of 4M[^]*Imported 4M/,
  );
  expect(await onTerminal('export swap0 -').ended).toMatchObject({ code: 2 });
});

it.each([
  ['\n', 1, 1024],
  ['\x04', 1, 1024],
  ['y\n', 0, 0],
])('asks before a reset, and takes %j', async (answer, code, storedPages) => {
  const asking = onTerminal('reset swap0');
  await until(() => asking.output().stdout.includes('[y/N]'));
  asking.child.stdin.write(answer);
  expect(await asking.ended).toMatchObject({ code });
  expect(await stranger.json('devices', '--state-dir', daemon.stateDir)).toMatchObject([{ storedPages }]);
});
