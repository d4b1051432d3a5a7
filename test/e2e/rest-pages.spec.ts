import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { connect, listExports } from '../../libs/nbd/src/testing/client.js';
import { cgroupRoute, cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const PAGE = 4096;
const zeros = (pageCount) => Buffer.alloc(pageCount * PAGE);
let daemon;

beforeAll(async () => {
  daemon = await startDaemon({
    cgroups: [{ path: '/tenant' }, { path: '/tight', zswapMax: '64K' }],
    devices: [
      { name: 'a', size: '1T' },
      { name: 'small', size: '64K' },
      { name: 'tight', size: '16M', cgroup: '/tight' },
    ],
  });
});
afterAll(cleanUp);

describe('pages', () => {
  it('stores, loads and invalidates folios, past 4 GiB too', async () => {
    const [pages, index] = [makePages(1, 512), 2 ** 27 + 3];
    expect((await daemon.request('PUT', `/v1/devices/a/pages/${index}`, pages)).status).toBe(204);
    expect(await daemon.holds('a', index, pages)).toBe(true);
    expect(await daemon.holds('a', 3, zeros(512))).toBe(true);
    const stats = await daemon.stats();
    expect(stats).toMatchObject({ storedPages: 512, backingPages: 0 });
    expect(stats.compressedBytes).toBeLessThan(pages.length * 0.7);
    expect(stats.poolBytes).toBeGreaterThanOrEqual(stats.compressedBytes);
    expect(stats.metadataBytes).toBeGreaterThan(0);

    await daemon.call('DELETE', `/v1/devices/a/pages/${index}`);
    expect(await daemon.holds('a', index, Buffer.concat([zeros(1), pages.subarray(PAGE)]))).toBe(true);
    await daemon.call('DELETE', `/v1/devices/a/pages/0?count=${2 ** 28}`);
    expect(await daemon.stats()).toMatchObject({ storedPages: 0, compressedBytes: 0 });
  });

  it('frees on an exclusive load, but not on HEAD', async () => {
    const pages = makePages(2, 2);
    await daemon.store('a', 0, pages);
    await daemon.call('HEAD', '/v1/devices/a/pages/0?count=2&exclusive=true');
    const { body, headers } = await daemon.request('GET', '/v1/devices/a/pages/0?count=2&exclusive=true');
    expect(Buffer.compare(body, pages)).toBe(0);
    expect([headers.get('content-type'), headers.get('cache-control')]).toEqual([
      'application/octet-stream',
      'no-store',
    ]);
    expect(await daemon.holds('a', 0, zeros(2))).toBe(true);
  });

  it('shows the same pages over NBD', async () => {
    expect(await listExports(daemon.nbd)).toEqual(['a', 'small', 'tight']);
    const [client, pages] = [await connect(daemon.nbd, ''), makePages(3, 8)];
    await daemon.store('a', 100, pages);
    expect(Buffer.compare(await client.read(100 * PAGE, pages.length), pages)).toBe(0);
    await client.write(100 * PAGE + 4090, Buffer.from('across an edge'));
    await client.trim(104 * PAGE, PAGE);
    pages.write('across an edge', 4090);
    expect(await daemon.holds('a', 100, pages.fill(0, 4 * PAGE, 5 * PAGE))).toBe(true);
    await client.close();
  });

  it('charges the cgroup that a store names', async () => {
    await daemon.store('a', 200, makePages(4, 4, 'text'), '?cgroup=/tenant');
    await daemon.call('GET', '/v1/devices/a/pages/200');
    const { zswapCurrent, stat } = await daemon.cgroup('/tenant');
    expect(zswapCurrent).toBeGreaterThan(0);
    expect(stat).toMatchObject({ zswapped: 4 * PAGE, zswpout: 4, zswpin: 1, zswpwb: 0 });
  });

  it('picks free slots for POST, until there are none', async () => {
    const post = (pages) => daemon.request('POST', '/v1/devices/small/pages', pages);
    const [first, folios] = [makePages(5, 1), [6, 7, 8].map((seed) => makePages(seed, 4))];
    await daemon.store('small', 3, first);
    const answers = await Promise.all(folios.map(post));
    expect(answers.map(({ body }) => body.index).sort((x, y) => x - y)).toEqual([4, 8, 12]);
    for (const [n, { body }] of answers.entries())
      expect(await daemon.holds('small', body.index, folios[n])).toBe(true);
    expect(await post(folios[0])).toMatchObject({ status: 507, body: { reason: 'no_free_slots' } });
    expect(await post(zeros(3))).toMatchObject({ status: 201, body: { index: 0, count: 3 } });
    expect((await post(first)).status).toBe(507);
    expect(await daemon.holds('small', 3, first)).toBe(true);
  });

  it('answers 507 at a limit, and keeps the old contents', async () => {
    const [old, fresh] = [makePages(9, 32, 'noise'), makePages(10, 64, 'noise')];
    await daemon.store('tight', 0, old);
    const { zswapCurrent } = await daemon.cgroup('/tight');
    const refusal = await daemon.request('PUT', '/v1/devices/tight/pages/0', fresh);
    expect(refusal).toMatchObject({ status: 507, body: { reason: 'cgroup_limit' } });
    const client = await connect(daemon.nbd, 'tight');
    await expect(client.write(0, fresh)).rejects.toMatchObject({ code: 'ENOSPC' });
    await client.close();
    expect(await daemon.holds('tight', 0, Buffer.concat([old, zeros(32)]))).toBe(true);
    expect(await daemon.cgroup('/tight')).toMatchObject({ zswapCurrent, stat: { refusals: 2 } });
    await daemon.call('DELETE', '/v1/devices/tight/pages/0?count=32');
    await daemon.store('tight', 0, fresh);
  });

  it('runs pipelined requests in their order', async () => {
    const head = (line) => `${line} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${daemon.token}\r\n`;
    const round = (letter) =>
      `${head('PUT /v1/devices/a/pages/300')}Content-Length: 4096\r\n\r\n${letter.repeat(PAGE)}` +
      `${head('GET /v1/devices/a/pages/300')}\r\n`;
    const socket = connectTcp(Number(new URL(daemon.url).port), '127.0.0.1');
    let text = '';
    socket.on('data', (data) => (text += data));
    socket.write(`${[...'XYZ'].map(round).join('')}${head('GET /healthz')}Connection: close\r\n\r\n`);
    await once(socket, 'close');
    expect([...text.matchAll(/(.)\1{4095}/g)].map((match) => match[1])).toEqual([...'XYZ']);
  });
});

describe('bad input', () => {
  const page = makePages(11, 1);
  const device = (fields) => ({ name: 'new', size: '1M', ...fields });
  const image = (path) => device({ backing: { type: 'image', path } });

  async function everything() {
    const devices = await daemon.call('GET', '/v1/devices');
    const cgroups = await daemon.call('GET', '/v1/cgroups');
    const { driver, compressor, maxSize, dedup } = await daemon.call('GET', '/v1/pool');
    return [
      devices.map(({ name, cgroup, memLimit, storedPages }) => [name, cgroup, memLimit, storedPages]),
      cgroups.map(({ path, zswapMax, zswapCurrent }) => [path, zswapMax, zswapCurrent]),
      [driver, compressor, maxSize, dedup],
    ];
  }

  // prettier-ignore
  it.each([
    ['PUT /v1/devices/a/pages/0', 400, 'invalid_argument', /whole pages .* 4095 bytes/, page.subarray(1)],
    ['PUT /v1/devices/a/pages/0', 400, 'invalid_argument', /0 bytes/],
    ['PUT /v1/devices/a/pages/0', 413, 'too_large', /at most 512 pages/, zeros(513)],
    ['PUT /v1/devices/a/pages/0', 415, 'unsupported_encoding', /Content-Encoding/, page, { 'content-encoding': 'gzip' }],
    ['PUT /v1/devices/small/pages/15', 400, 'out_of_range', /last page of small is 15/, makePages(12, 2)],
    ['PUT /v1/devices/a/pages/-1', 400, 'invalid_argument', /^index must be a whole number/, page],
    ['PUT /v1/devices/a/pages/1.5', 400, 'invalid_argument', /^index must be/, page],
    ['PUT /v1/devices/a/pages/99999999999999999999', 400, 'invalid_argument', /^index must be/, page],
    ['PUT /v1/devices/none/pages/0', 404, 'not_found', /no device "none"/, page],
    ['PUT /v1/devices/a/pages/0?cgroup=/none', 404, 'not_found', /no cgroup \/none/, page],
    ['PUT /v1/devices/a/pages/0?cgruop=/tenant', 400, 'invalid_argument', /did you mean cgroup\?$/, page],
    ['POST /v1/devices/a/pages', 400, 'invalid_argument', /whole pages/, page.subarray(1)],
    ['GET /v1/devices/a/pages/0?count=513', 400, 'invalid_argument', /from 1 to 512/],
    ['GET /v1/devices/a/pages/0?count=1&count=2', 400, 'invalid_argument', /not a list/],
    ['GET /v1/devices/a/pages/100?exclusive=perhaps', 400, 'invalid_argument', /true or false/],
    ['GET /v1/devices/small/pages/15?count=2&exclusive=true', 400, 'out_of_range', /past the end/],
    ['DELETE /v1/devices/small/pages/0?count=17', 400, 'out_of_range', /past the end/],
    ['DELETE /v1/devices/small/pages/0?count=0', 400, 'invalid_argument', /at least 1/],
    ['GET /v1/devices/%E0', 400, 'invalid_argument', /decode/],
    ['GET /v1/devices/%3Cb%3E%0A%22', 404, 'not_found', /no device "<b>\\n\\""$/],
    ['GET /v1/cgroups/tenant/child', 404, 'not_found', /percent-encoded/],
    ['POST /v1/devices', 400, 'invalid_argument', /not JSON/, Buffer.from('{"name":')],
    ['POST /v1/devices', 400, 'invalid_argument', /must be a mapping/, []],
    ['POST /v1/devices', 413, 'too_large', /64 KiB/, device({ name: 'x'.repeat(70_000) })],
    ['POST /v1/devices', 400, 'invalid_argument', /nested more than 16/, Buffer.from(`{"a":${'['.repeat(30_000)}${']'.repeat(30_000)}}`)],
    ['POST /v1/devices', 400, 'invalid_argument', /did you mean name\? name is missing\. size must .* 1G\.$/, { nam: 'x', size: 'G' }],
    ['POST /v1/devices', 400, 'invalid_argument', /^size is missing/, { name: 'new' }],
    ['POST /v1/devices', 400, 'invalid_argument', /below 16T/, device({ size: '16T' })],
    ['POST /v1/devices', 409, 'already_exists', /device a already/, device({ name: 'a' })],
    ['POST /v1/devices', 404, 'not_found', /no cgroup/, device({ cgroup: '/none' })],
    ...['..', '../a', 'a\nb', 'a"b', '<b>'].map((name) => ['POST /v1/devices', 400, 'invalid_argument', /^name [^\n]+$/, device({ name })]),
    ['POST /v1/devices', 400, 'invalid_argument', /4096 characters/, image('a/'.repeat(30_000))],
    ['POST /v1/devices', 400, 'invalid_argument', /HOST:PORT/, device({ backing: { type: 'redis', nodes: ['not a node'] } })],
    ['PATCH /v1/devices/a', 400, 'invalid_argument', /^size .* cannot shrink/, { memLimit: '1M', size: '1M' }],
    ['PATCH /v1/devices/a', 404, 'not_found', /no cgroup/, { memLimit: '1M', cgroup: '/none' }],
    ['PATCH /v1/devices/none', 404, 'not_found', /no device/, {}],
    ['DELETE /v1/devices/none', 404, 'not_found', /no device/],
    ['POST /v1/devices/a/writeback', 409, 'no_backing_store', /no backing store/, {}],
    ['POST /v1/devices/a/writeback', 400, 'invalid_argument', /did you mean idle/, { type: 'idel' }],
    ['POST /v1/devices/a/idle', 400, 'invalid_argument', /^age must be a time/, { age: -1 }],
    ['POST /v1/devices/a/recompress', 400, 'invalid_argument', /priority/, { priority: 3 }],
    ['POST /v1/devices/a/reset', 400, 'invalid_argument', /did you mean force/, { forse: true }],
    ['PATCH /v1/pool', 400, 'invalid_argument', /^driver must be one of/, { maxSize: '1M', driver: './plugin.mjs' }],
    ['PATCH /v1/pool', 400, 'invalid_argument', /^plugins is not a known key/, { plugins: ['./plugin.mjs'] }],
    ['PATCH /v1/pool', 400, 'invalid_argument', /from 1 to 9/, { dedup: true, compressor: 'deflate', level: 12 }],
    ['PATCH /v1/pool', 400, 'invalid_argument', /colour/, { maxSize: '1M', driverOptions: { colour: 1 } }],
    ['PATCH /v1/pool', 400, 'invalid_argument', /kernel's name/, { max_pool_percent: 5 }],
    ['PUT /v1/cgroups/%2Fnew', 400, 'invalid_argument', /as in 1.5G/, { zswapMax: '1,5G' }],
    ...['/a/../b', '/a\nb', '/a"b', '/<b>'].map((path) => [`PUT ${cgroupRoute(path)}`, 400, 'invalid_argument', /^Each part [^\n]+$/, {}]),
    [`PUT ${cgroupRoute('/a'.repeat(17))}`, 400, 'limit_exceeded', /at most 16 deep/, {}],
    ['DELETE /v1/cgroups/%2F', 400, 'invalid_argument', /root/],
    ['DELETE /v1/cgroups/%2Ftight', 409, 'in_use', /device tight/],
    ['POST /v1/cgroups/%2Fnone/reclaim', 404, 'not_found', /no cgroup/, {}],
  ].map(([line, status, reason, detail, body, headers]) => ({ line, status, reason, detail, body, headers })))(
    '$line gets $status $detail and changes nothing',
    async ({ line, status, reason, detail, body, headers }) => {
      const before = await everything();
      const answer = await daemon.request(...line.split(' '), body, headers);
      expect(answer.body).toMatchObject({ type: 'about:blank', status, reason, detail: expect.stringMatching(detail) });
      expect([answer.status, answer.headers.get('content-type')]).toEqual([status, 'application/problem+json; charset=utf-8']);
      expect(await everything()).toEqual(before);
    },
  );

  it('lists the mistakes of a body by key', async () => {
    const { body } = await daemon.request('POST', '/v1/devices', device({ size: 0, backing: { type: 'image' } }));
    expect(body.errors.map(({ key }) => key)).toEqual(['size', 'backing.path']);
  });
});
