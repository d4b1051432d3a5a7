// The metrics, the alerts, the Grafana dashboard and their manual, against Debian's Prometheus.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { parse } from 'yaml';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { FrontEnd } from '../../libs/vhost-user/src/testing/front-end.js';
import { cleanUp, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const FOLDER = join(ROOT, 'deploy/prometheus');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const rules = parse(read('deploy/prometheus/alerts.yml')).groups.flatMap((group) => group.rules);
const alertNames = rules.map(({ alert }) => alert).sort();
const grafana = JSON.parse(read('deploy/grafana/zswapd.json'));
const manual = read('docs/metrics.md');

const CONFIG = {
  cgroups: [
    { path: '/roomy', zswapMax: '32M' },
    { path: '/tight', zswapMax: '64K', writeback: false },
  ],
  devices: [
    { name: 'a', size: '8M', cgroup: '/roomy', memLimit: '8M', writebackBudget: '1G', backing: { type: 'swapfile' } },
    { name: 'b', size: '8M', cgroup: '/tight', sockets: { vhostUser: 'b.vhost' } },
  ],
};

function promtool(args, input = '') {
  const { status, stdout, stderr, error } = spawnSync('promtool', args, { cwd: FOLDER, input, timeout: 50_000 });
  if (error) throw error;
  return { status, output: `${stdout}${stderr}` };
}

const scrape = async (daemon) => (await fetch(`${daemon.url}/metrics`)).text();
const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);

/** Sends every kind of traffic once. The stores to device b soon fail. */
async function exercise(daemon) {
  const client = await connect(daemon.nbd, 'a');
  for (let index = 0; index < 64; index++) {
    await client.write(index * 4096, makePages(index, 1));
    await client.read(index * 4096, 4096);
  }
  await client.close();
  const guest = await new FrontEnd().connect(join(daemon.folder, 'b.vhost'));
  await guest.ring.read(0, 4096);
  guest.close();
  await daemon.call('POST', '/v1/devices/a/writeback', { index: 0, count: 16 });
  await daemon.call('GET', '/v1/devices/a/pages/0?count=32');
  await daemon.call('DELETE', '/v1/devices/a/pages/0');
  await daemon.request('PUT', '/v1/devices/b/pages/0', makePages(1, 64, 'noise'));
}

/** Runs the shipped config, with only its addresses and its pace changed. */
function startPrometheus(daemon) {
  const folder = scratchFolder();
  const config = read('deploy/prometheus/prometheus.yml').replace('127.0.0.1:9747', new URL(daemon.url).host);
  writeFileSync(join(folder, 'prometheus.yml'), config.replaceAll('15s', '1s'));
  copyFileSync(join(FOLDER, 'alerts.yml'), join(folder, 'alerts.yml'));
  const args = ['--config.file=prometheus.yml', '--storage.tsdb.path=data', '--web.listen-address=127.0.0.1:0'];
  const child = spawn('prometheus', args, { cwd: folder, timeout: 600_000 });
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  const exited = once(child, 'close');
  const api = async (path) => {
    const address = await until(() => log.includes('ready to receive') && /"Listening on".*address=(\S+)/.exec(log));
    const answer = await (await fetch(`http://${address[1]}/api/v1/${path}`)).json();
    if (answer.status !== 'success') throw new Error(`${decodeURIComponent(path)}: ${answer.error}`);
    return answer.data;
  };
  const query = async (expression) => (await api(`query?query=${encodeURIComponent(expression)}`)).result;
  return { api, query, stop: () => (child.kill('SIGKILL'), exited) };
}

afterAll(cleanUp);

describe('the alert rules', () => {
  it.each([
    ['check', 'config', 'prometheus.yml'],
    ['test', 'rules', 'alerts.test.yml'],
  ])('pass promtool %s %s', (...args) => {
    expect(promtool(args)).toEqual({ status: 0, output: expect.stringContaining('SUCCESS') });
  });

  it.each(['firing', 'quiet'])('are each tested %s', (state) => {
    const cases = parse(read('deploy/prometheus/alerts.test.yml')).tests.flatMap((test) => test.alert_rule_test);
    const chosen = cases.filter(({ exp_alerts }) => state === (exp_alerts.length > 0 ? 'firing' : 'quiet'));
    expect([...new Set(chosen.map(({ alertname }) => alertname))].sort()).toEqual(alertNames);
  });

  it('are those of the manual', () => {
    const listed = [...manual.matchAll(/^\| `(Zswapd\w+)` +\| (\w+)/gm)].map(([, name, level]) => `${name} ${level}`);
    expect(listed.sort()).toEqual(rules.map(({ alert, labels }) => `${alert} ${labels.severity}`).sort());
  });
});

describe('a busy daemon under Prometheus', () => {
  let daemon, prometheus;

  beforeAll(async () => {
    daemon = await startDaemon(CONFIG);
    prometheus = startPrometheus(daemon);
    // Rates need a scrape from before the traffic and one from after it.
    await until(async () => (await prometheus.query('zswapd_info')).length > 0, 90_000);
    for (let round = 0; round < 3; round++) await exercise(daemon);
    const { zswpout } = (await daemon.stats()).counters;
    await until(async () => (await prometheus.query(`zswapd_zswpout_total == ${zswpout}`)).length > 0);
    await until(async () => (await prometheus.query('zswapd_device_failed_writes_total == 2')).length > 0);
  }, 240_000);
  afterAll(() => prometheus?.stop());

  it('serves metrics in which promtool finds nothing to mend', async () => {
    expect(promtool(['check', 'metrics'], await scrape(daemon))).toEqual({ status: 0, output: '' });
  });

  it('serves exactly the metrics and labels that the manual lists', async () => {
    const text = await scrape(daemon);
    const served = captures(text, /^# TYPE (\w+)/gm).map((name) => {
      const [, labels = ''] = new RegExp(`^${name}(?:_count)?({.*})? `, 'm').exec(text);
      return name + labels.replace(/="[^"]*"/g, '');
    });
    expect(captures(manual, /^\| `(zswapd_\S+)`/gm).sort()).toEqual(served.sort());
    const values = captures(text, /{(?:reason|tier|operation|kind)="(\w+)"}/g);
    expect(values.filter((value) => !manual.includes(`\`${value}\``))).toEqual([]);
  });

  const targets = grafana.panels.flatMap(({ title, targets }) => targets.map((target) => ({ title, ...target })));
  it.each(targets)('gives numbers for query $refId of the Grafana panel $title', async ({ expr, legendFormat }) => {
    const instance = new URL(daemon.url).host;
    const series = await prometheus.query(expr.replaceAll('$instance', instance).replaceAll('$__rate_interval', '5m'));
    expect(series.filter(({ value }) => Number.isFinite(Number(value[1])))).not.toEqual([]);
    expect(Object.keys(series[0].metric)).toEqual(expect.arrayContaining(captures(legendFormat, /{{(\w+)}}/g)));
  });

  it("gives Grafana the instance to choose, and the API's figure for the RAM saved", async () => {
    const [, metric, label] = /^label_values\((\w+), (\w+)\)$/.exec(grafana.templating.list[1].query);
    expect(await prometheus.api(`label/${label}/values?match[]=${metric}`)).toEqual([new URL(daemon.url).host]);
    const saved = targets.find(({ title }) => title === 'RAM saved').expr.replaceAll('$instance', '.+');
    await until(async () => Number((await prometheus.query(saved))[0].value[1]) === (await daemon.stats()).savedBytes);
  });

  it.each(rules)('has every series and label that $alert names', async ({ expr, annotations }) => {
    const selectors = captures(expr, /\b((?:zswapd_\w+|up\b)(?:{.*?})?)/g);
    expect(selectors).not.toEqual([]);
    for (const selector of selectors) {
      const [series] = await prometheus.query(selector);
      const labels = ['instance', ...captures(annotations.summary, /\$labels\.(\w+)/g)];
      expect([selector, Object.keys(series?.metric ?? {})]).toEqual([selector, expect.arrayContaining(labels)]);
    }
  });

  it('raises the alerts that its state calls for, and notices its death', async () => {
    const active = async () => (await prometheus.api('alerts')).alerts.map(({ labels }) => labels.alertname).sort();
    // Whether reads are slow depends on the machine.
    const settled = async () => (await active()).filter((name) => name !== 'ZswapdSlowReads');
    await until(async () => (await settled()).length >= 2);
    expect(await settled()).toEqual(['ZswapdCgroupNearlyFull', 'ZswapdStoresFailing']);
    await daemon.stop('SIGKILL');
    await until(async () => (await active()).includes('ZswapdDown'));
  });
});

it('stops making series at the limit that the manual states', async () => {
  const [deviceLimit, cgroupLimit] = captures(manual, /first (\d+) (?:devices|cgroups)/g).map(Number);
  const daemon = await startDaemon({
    devices: Array.from({ length: deviceLimit + 2 }, (_, index) => ({ name: `d${index}`, size: '1M' })),
    cgroups: Array.from({ length: cgroupLimit + 2 }, (_, index) => ({ path: `/c${index}` })),
  });
  const text = await scrape(daemon);
  expect(new Set(captures(text, /{device="(.*?)"}/g)).size).toBe(deviceLimit);
  expect(new Set(captures(text, /{cgroup="(.*?)"}/g)).size).toBe(cgroupLimit);
  expect(captures(text, /^zswapd_unlabelled_items(.*)/gm)).toEqual(['{kind="device"} 2', '{kind="cgroup"} 3']);
}, 180_000);
