import { once } from 'node:events';
import { copyFileSync, writeFileSync } from 'node:fs';
import { get as getPlain } from 'node:http';
import { get as getSecure } from 'node:https';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { connect, listExports } from '../../libs/nbd/src/testing/client.js';
import { Authority } from '../support/certificates.js';
import { cliWith } from '../support/cli.js';
import { cleanUp, refusedStart, scratchFolder, startDaemon } from '../support/daemon.js';

const nbdAddress = () => ({ host: '127.0.0.1', port: Number(daemon.nbdAddresses[0].split(':')[1]) });
let authority, files, daemon;

beforeAll(async () => {
  authority = new Authority(scratchFolder());
  const { certPath, keyPath } = authority.server();
  files = { certFile: certPath, keyFile: keyPath };
  const clients = [{ commonName: 'tenant-b', exports: ['b'] }];
  daemon = await startDaemon({
    http: { tls: files },
    nbd: { listen: '127.0.0.1:0', tls: { ...files, caFile: authority.root.certPath }, clients },
    devices: ['a', 'b'].map((name) => ({ name, size: '1M' })),
  });
});
afterAll(cleanUp);

it('serves HTTPS, and no plain HTTP beside it', async () => {
  const { protocol, hostname, port } = new URL(daemon.url);
  const request = {
    hostname,
    port,
    path: '/v1/stats',
    agent: false,
    headers: { authorization: `Bearer ${daemon.token}` },
  };
  const [response] = await once(getSecure({ ...request, ca: authority.root.cert }), 'response');
  expect([protocol, response.resume().statusCode]).toEqual(['https:', 200]);
  await expect(once(getPlain(request), 'response')).rejects.toMatchObject({ code: 'ECONNRESET' });
});

it('gives each certificate its own exports', async () => {
  const nbd = nbdAddress();
  const as = ({ cert, key }) => ({ tls: { ca: authority.root.cert, cert, key } });
  const tenant = as(authority.client('tenant-b'));
  expect(await listExports(nbd, tenant)).toEqual(['b']);
  await expect(connect(nbd, 'a', tenant)).rejects.toMatchObject({ code: 'unknown' });
  expect(await listExports(nbd, as(authority.client('stranger')))).toEqual([]);
  await expect(listExports(nbd, as({}))).rejects.toThrow();
  await expect(listExports(nbd)).rejects.toThrow(/TLS/i);
});

it("does not start with a key that is not the certificate's", async () => {
  const { code, output } = await refusedStart({ http: { tls: { ...files, keyFile: authority.root.keyPath } } });
  expect([code, output]).toEqual([1, expect.stringMatching(/Cannot use http.tls: .*mismatch/)]);
});

it('takes up a renewed certificate on SIGHUP, and never locks the command line out', async () => {
  const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  const { cert, key } = authority.client('tenant-b');
  const trusting = ({ root }) => ({ tls: { ca: root.cert, cert, key } });
  const earlier = await connect(nbdAddress(), 'b', trusting(authority));
  const issuer = new Authority(scratchFolder(), 'Next authority');
  const renewed = issuer.server();

  // Half way through the renewal, the key is still the old one.
  copyFileSync(renewed.certPath, files.certFile);
  expect(await daemon.reload(daemon.config)).toMatch(/http.tls keeps the certificate that it had/);
  expect(await cli.json('devices')).toHaveLength(2);
  expect(await listExports(nbdAddress(), trusting(authority))).toEqual(['b']);

  copyFileSync(renewed.keyPath, files.keyFile);
  expect(await daemon.reload(daemon.config)).not.toMatch(/keeps the certificate|wait for a restart/);
  expect(await listExports(nbdAddress(), trusting(issuer))).toEqual(['b']);
  await expect(listExports(nbdAddress(), trusting(authority))).rejects.toThrow();
  const [response] = await once(getSecure(`${daemon.url}/healthz`, { ca: issuer.root.cert, agent: false }), 'response');
  expect(response.resume().statusCode).toBe(200);
  writeFileSync(files.certFile, '');
  expect(await cli.json('devices')).toHaveLength(2);
  expect(await earlier.read(0, 512)).toEqual(Buffer.alloc(512));
  await earlier.close();
});
