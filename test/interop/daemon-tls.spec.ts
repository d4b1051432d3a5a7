import { once } from 'node:events';
import { get as getPlain } from 'node:http';
import { get as getSecure } from 'node:https';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { connect, listExports } from '../../libs/nbd/src/testing/client.js';
import { Authority } from '../support/certificates.js';
import { cleanUp, refusedStart, scratchFolder, startDaemon } from '../support/daemon.js';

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
  const nbd = { host: '127.0.0.1', port: Number(daemon.nbdAddresses[0].split(':')[1]) };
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
