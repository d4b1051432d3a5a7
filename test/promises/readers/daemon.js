// What a running daemon takes and answers: routes, metrics, and the commands and variables that need it.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { REQUIRED } from '../surface.js';

const TOKENS = { ZSWAPD_TOKEN: 'admin-token-of-the-survey', ZSWAPD_READ_TOKEN: 'read-token-of-the-survey' };
const PAGES = Buffer.alloc(8 * 4096, 'Some text that compresses well. But not too well: 0123456789. ');

/** Each limit is set somewhere, since a metric for a limit has no sample without one. */
const CONFIG = {
  http: { listen: '127.0.0.1:0' },
  pool: { maxSize: '16M', recompression: { codecs: ['deflate'] } },
  cgroups: [{ path: '/limited', zswapMax: '8M' }],
  devices: [{ name: 'swap', size: '4M', backing: { type: 'swapfile' }, memLimit: '2M', writebackBudget: '1M' }],
};

/** Every route, in an order that leaves something to see. Add new routes before the deletions. */
const CALLS = [
  ['PUT /v1/cgroups/{path}', { writeback: true }],
  ['POST /v1/devices', { name: 'ram', size: '1M' }],
  ['PUT /v1/devices/{name}/pages/{index}', PAGES],
  ['POST /v1/devices/{name}/pages', PAGES],
  ['GET /v1/devices/{name}/pages/{index}'],
  ['POST /v1/devices/{name}/idle'],
  ['POST /v1/devices/{name}/recompress'],
  ['POST /v1/devices/{name}/writeback', { index: 0 }],
  ['GET /v1/devices/{name}/block_state'],
  ['GET /v1/devices/{name}/map'],
  ['GET /v1/devices'],
  ['GET /v1/devices/{name}'],
  ['PATCH /v1/devices/{name}', { resetPeak: true }],
  ['PATCH /v1/devices/{name}', { memLimit: 'plenty' }],
  ['GET /v1/cgroups'],
  ['GET /v1/cgroups/{path}'],
  ['POST /v1/cgroups/{path}/reclaim'],
  ['GET /v1/pool'],
  ['PATCH /v1/pool', { resetPeak: true }],
  ['POST /v1/pool/compact'],
  ['GET /v1/drivers'],
  ['GET /v1/stats'],
  ['GET /healthz'],
  ['GET /metrics'],
  ['GET /'],
  ['GET /v1/doctor'],
  ['POST /v1/devices/{name}/retry'],
  ['POST /v1/devices/{name}/encrypt'],
  ['POST /v1/restart'],
  ['DELETE /v1/devices/{name}/pages/{index}'],
  ['POST /v1/devices/{name}/reset'],
  ['DELETE /v1/devices/{name}'],
  ['GET /v1/devices/{name}'],
  ['DELETE /v1/cgroups/{path}'],
];

function readSchema(surface, name, schema) {
  const choices = schema.anyOf ?? schema.oneOf;
  if (choices) return choices.forEach((choice) => readSchema(surface, name, choice));
  surface.add('accepts', name, ...(schema.enum?.map((value) => JSON.stringify(value)) ?? [schema.type]));
  if (schema.items) readSchema(surface, `${name} []`, schema.items);
  const [variant, ...others] = schema.properties?.type?.enum ?? [];
  const owner =
    variant && others.length === 0 && schema.required?.includes('type') ? `${name} type="${variant}"` : name;
  if (owner !== name) surface.add('accepts', owner, 'object');
  for (const [key, inner] of Object.entries(schema.properties ?? {})) readSchema(surface, `${owner} ${key}`, inner);
  for (const key of schema.required ?? []) surface.add('accepts', `${owner} ${key}`, REQUIRED);
}

export function readOpenApi(surface, { paths }) {
  for (const [path, methods] of Object.entries(paths)) {
    for (const [method, { parameters = [], requestBody }] of Object.entries(methods)) {
      const route = `route ${method.toUpperCase()} ${path}`;
      surface.add('accepts', route, 'route');
      for (const { name, schema, required } of parameters.filter((parameter) => parameter.in === 'query')) {
        readSchema(surface, `${route} ?${name}`, schema);
        if (required) surface.add('accepts', `${route} ?${name}`, REQUIRED);
      }
      for (const { schema } of Object.values(requestBody?.content ?? {})) readSchema(surface, `${route} body`, schema);
      if (requestBody?.required) surface.add('accepts', `${route} body`, REQUIRED);
    }
  }
}

export function readMetrics(surface, text) {
  for (const [, name, type] of text.matchAll(/^# TYPE (\S+) (\S+)/gm)) surface.add('gives', `metric ${name}`, type);
  for (const [, series, labels] of text.matchAll(/^(\w+)\{(.*)} /gm)) {
    const name = `metric ${series}` in surface.gives ? series : series.replace(/_(bucket|sum|count)$/, '');
    for (const [, label, value] of labels.matchAll(/(\w+)=("[^"]*")/g)) {
      surface.add('gives', `metric ${name} ${label}`, ['le', 'version'].includes(label) ? 'string' : value);
    }
  }
}

/** A codec's engine is `null` on a machine that lacks it. */
const parsed = (text) =>
  JSON.parse(text, (key, value) =>
    key === 'engines' ? Object.fromEntries(Object.entries(value).map(([codec, name]) => [codec, name ?? ''])) : value,
  );

async function readCall(surface, url, route, body, token = TOKENS.ZSWAPD_TOKEN) {
  const [method, template] = route.split(' ');
  const path = template.replace('{name}', 'swap').replace('{index}', '0').replace('{path}', '%2Fmade');
  const response = await fetch(url + path, {
    method,
    headers: { authorization: `Bearer ${token}` },
    body: Buffer.isBuffer(body) ? body : JSON.stringify(body),
  });
  const [name, text] = [`answer ${route} ${response.status}`, await response.text()];
  const mediaType = response.headers.get('content-type')?.split(';')[0] ?? 'nothing';
  surface.add('gives', name, mediaType);
  if (mediaType.endsWith('json')) surface.addAnswer(name, parsed(text));
  if (path === '/metrics') readMetrics(surface, text);
}

/** The histogram of NBD's latency has no series until a request has come. This one is a flush. */
async function flushOverNbd(path) {
  const hex = ['00000003', '49484156454f5054 00000001 00000000', '25609513 0000 0003', '00'.repeat(20)];
  const socket = connect(path).end(Buffer.from(hex.join('').replaceAll(' ', ''), 'hex'));
  await once(socket.resume(), 'close');
}

async function readClientCommands(built, surface, url) {
  const status = await built.output(['status', '--json'], { ZSWAPD_URL: url, ...TOKENS });
  surface.addAnswer('output status', parsed(status));
  const { stderr } = await built.run(['status'], { ZSWAPD_URL: url, ZSWAPD_CA_FILE: 'absent.pem', ...TOKENS });
  surface.add('gives', 'ZSWAPD_CA_FILE', stderr.includes('absent.pem') ? 'is read' : 'is ignored');
}

export async function readDaemon(built, surface) {
  await built.serve(CONFIG, { ...TOKENS, ZSWAPD_NATIVE: 'off' }, async (url, { pid }) => {
    const hasKoffi = readFileSync(`/proc/${pid}/maps`, 'utf8').includes('koffi');
    surface.add('gives', 'ZSWAPD_NATIVE', hasKoffi ? 'is ignored' : 'is read');
    readOpenApi(surface, await (await fetch(`${url}/openapi.json`)).json());
    await flushOverNbd(join(built.folder, 'state/nbd.sock'));
    await readClientCommands(built, surface, url);
    for (const route of ['GET /v1/pool', 'PATCH /v1/pool']) {
      for (const token of [TOKENS.ZSWAPD_READ_TOKEN, 'wrong']) await readCall(surface, url, route, undefined, token);
    }
    for (const [route, body] of CALLS) await readCall(surface, url, route, body);
  });
  const analysis = await built.output(['analyze', built.write('pages', PAGES), '--compressor', 'lz4', '--json']);
  surface.addAnswer('output analyze', parsed(analysis));
}

export function uncalledRoutes(surface) {
  const routes = Object.keys(surface.accepts).filter((name) => /^route \S+ \S+$/.test(name));
  return routes.filter((name) => !CALLS.some(([route]) => name === `route ${route}`));
}
