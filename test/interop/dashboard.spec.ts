// The dashboard in a real Chromium: the one that CHROMIUM names, or the first on PATH.
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { delimiter, join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { cgroupRoute, cleanUp, startDaemon, until } from '../support/daemon.js';
import { finding } from '../support/doctor.js';
import { makePages } from '../support/pages.js';

const { chromium } = createRequire(import.meta.url)('playwright-core');

const MARKUP = '<img src=x onerror=alert(1)>';
const LONG_NAME = 'a-name-with-no-end-'.repeat(3).replaceAll('-', '_');
const CONFIG = {
  pool: { dedup: true, recompression: { automatic: false } },
  cgroups: [
    { path: '/vms', zswapMax: '64M' },
    { path: '/vms-old', zswapMax: '64K', writeback: false },
    { path: '/vms/a' },
    { path: `/vms/a/${LONG_NAME}` },
  ],
  devices: [
    { name: 'a', size: '12M', cgroup: '/vms/a', backing: { type: 'swapfile' } },
    { name: LONG_NAME, size: '1T', cgroup: '/vms-old' },
  ],
};

let browser, page, seen;

function findChromium() {
  const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, 'chromium'));
  const found = process.env.CHROMIUM ?? candidates.find((path) => existsSync(path));
  if (!found) throw new Error('These tests need chromium on PATH, or its path in CHROMIUM');
  return found;
}

async function visit(daemon, options = {}) {
  page = await (await browser.newContext(options)).newPage();
  page.setDefaultTimeout(60_000);
  seen = { origin: daemon.url, token: daemon.token, urls: [], errors: [] };
  page.on('request', (request) => seen.urls.push(request.url()));
  page.on('console', (message) => message.type() === 'error' && seen.errors.push(message.text()));
  page.on('pageerror', (error) => seen.errors.push(String(error)));
  await page.goto(daemon.url);
}

async function signIn(token) {
  await page.getByLabel('Token').fill(token);
  await page.keyboard.press('Enter');
}

async function open(daemon, { token = daemon.token, ...options } = {}) {
  await visit(daemon, options);
  await signIn(token);
  await page.locator('#panels').waitFor();
}

/** The browser logs each failed request. A test that causes some must own up to them. */
function expectFailedRequests(pattern) {
  expect(seen.errors).toContainEqual(expect.stringMatching(pattern));
  seen.errors = seen.errors.filter((error) => !(error.startsWith('Failed to load resource') && pattern.test(error)));
}

const card = (name) => page.getByRole('article', { name: `Device ${name}`, exact: true });
const textOf = async (locator) => (await locator.innerText()).replace(/\s+/g, ' ');
const numberIn = (text) => Number(text.replace('−', '-').replace(/[^\d.-]/g, ''));
const sizesIn = (locator) => locator.locator('data').evaluateAll((all) => all.map(({ value }) => Number(value)));

async function outcomeIn(panel) {
  return textOf(panel.locator('output.good, output.bad'));
}

async function press(panel, name) {
  await panel.getByRole('button', { name }).click();
  return outcomeIn(panel);
}

/** Gives device a pages in every tier, and makes a store to the other fail. */
async function fillTiers(daemon) {
  await daemon.call('POST', '/v1/devices/a/reset', { force: true });
  await daemon.call('PUT', '/v1/devices/a/pages/0', makePages(1, 512));
  await daemon.call('POST', '/v1/devices/a/recompress', {});
  await daemon.call('POST', '/v1/devices/a/writeback', { index: 0, count: 128 });
  await daemon.call('PUT', '/v1/devices/a/pages/1024', makePages(2, 512));
  for (const index of [2048, 2064]) await daemon.call('PUT', `/v1/devices/a/pages/${index}`, makePages(3, 16, 'text'));
  for (const seed of [4, 5])
    await daemon.request('PUT', `/v1/devices/${LONG_NAME}/pages/0`, makePages(seed, 32, 'noise'));
}

jest.setTimeout(180_000);

beforeAll(async () => {
  const args = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];
  browser = await chromium.launch({ executablePath: findChromium(), args });
});

afterEach(async () => {
  await page.context().close();
  expect(seen.urls.filter((url) => !url.startsWith(`${seen.origin}/`) || url.includes(seen.token))).toEqual([]);
  expect(seen.errors).toEqual([]);
});

afterAll(async () => {
  await browser?.close();
  await cleanUp();
});

describe('with pages in every tier', () => {
  let daemon;
  const device = () => daemon.call('GET', '/v1/devices/a');

  beforeAll(async () => {
    daemon = await startDaemon(CONFIG);
    await fillTiers(daemon);
  });

  it('asks for the token, turns down wrong ones, and keeps the right one in the tab until told to forget', async () => {
    await visit(daemon);
    const stored = () => page.evaluate('[Object.values(sessionStorage), localStorage.length, document.cookie]');
    for (const token of ['wrong', 'wrong…']) {
      await signIn(token);
      await page.getByRole('alert').getByText('does not accept that token').waitFor();
      expect([await page.locator('#panels').isVisible(), await stored()]).toEqual([false, [[], 0, '']]);
    }
    expectFailedRequests(/401/);

    await signIn(` ${daemon.token} `);
    await card('a').waitFor();
    await page.reload();
    await card('a').waitFor();
    expect(await stored()).toEqual([[daemon.token], 0, '']);
    await page.getByRole('button', { name: 'Forget token' }).click();
    expect([await page.locator('#panels').isVisible(), await stored()]).toEqual([false, [[], 0, '']]);
  });

  it("shows the API's memory figures, and they add up as printed", async () => {
    await open(daemon);
    const ledger = page.locator('.ledger');
    // Compaction in the background may move the figures once more.
    await until(async () => {
      const { storedPages, poolBytes, metadataBytes, compressedBytes, savedBytes } = await daemon.stats();
      const parts = [compressedBytes, poolBytes - compressedBytes, metadataBytes];
      return (
        String(await sizesIn(ledger)) === String([storedPages * 4096, poolBytes + metadataBytes, ...parts, savedBytes])
      );
    });
    const [data, ram, compressed, gaps, metadata, saved] = (await ledger.locator('data').allInnerTexts()).map(numberIn);
    expect(compressed + gaps + metadata).toBeCloseTo(ram, 6);
    expect(data - ram).toBeCloseTo(saved, 6);
    expect(await textOf(ledger)).toContain(
      `Data held in RAM ${((await daemon.stats()).storedPages / 256).toFixed(2)} MiB`,
    );
    expect(await textOf(page.locator('#memory'))).toContain('the devices offer 1 TiB');
  });

  it("shows the API's tiers, refusals, cgroups, map and size classes", async () => {
    await open(daemon);
    const { tiers, refusals, failedStores } = await daemon.stats();
    const counts = (await page.locator('#tier-legend dd:not(.meaning)').allInnerTexts()).map(numberIn);
    expect(counts).toEqual([tiers.sameFilled, tiers.shared, tiers.hot, tiers.cold, tiers.backing]);
    expect(counts).not.toContain(0);
    const refused = `Cgroup at zswapMax ${refusals.cgroup_limit} ${failedStores.cgroup_limit}`;
    expect(await textOf(page.locator('#refusals tbody'))).toBe(refused);

    const paths = await page.locator('.branch').evaluateAll((all) => all.map(({ title }) => title));
    expect(paths).toEqual(['/', '/vms', '/vms/a', `/vms/a/${LONG_NAME}`, '/vms-old']);
    const { zswapCurrent, stat } = await daemon.call('GET', cgroupRoute('/vms'));
    const vms = page.locator('#cgroups tbody tr').nth(1);
    expect(await sizesIn(vms)).toEqual([zswapCurrent, stat.zswapped, stat.backed]);
    expect(Number(await vms.locator('rect').getAttribute('width'))).toBeCloseTo((100 * zswapCurrent) / 2 ** 26);

    const { cells } = await daemon.call('GET', '/v1/devices/a/map?cells=384');
    for (const [tier, letter] of Object.entries({ hot: 'h', cold: 'c', backing: 'b', shared: 'd', unused: '.' })) {
      const outline = await card('a').locator(`.map .${tier}`).getAttribute('d');
      expect([tier, outline.split('M').length]).toEqual([tier, cells.split(letter).length]);
    }
    await until(async () => {
      const { classes } = (await daemon.call('GET', '/v1/pool')).pools[0].driverStats;
      const bandBytes = (await sizesIn(page.locator('#pool .key'))).reduce((sum, sizeBytes) => sum + sizeBytes);
      const classBytes = classes.reduce((sum, { pagesUsed }) => sum + pagesUsed * 4096, 0);
      return bandBytes === classBytes && (await page.locator('.classes g').count()) === classes.length;
    });
  });

  it('shows everything to the read-only token, and explains why a button does nothing', async () => {
    await open(daemon, { token: readFileSync(join(daemon.stateDir, 'token.readonly'), 'utf8').trim() });
    await card('a').locator('.map').waitFor();
    const { backingPages } = await device();
    expect(await press(card('a'), 'Write back')).toMatch(/this token is read-only.*admin token/);
    expect((await device()).backingPages).toBe(backingPages);
    expectFailedRequests(/403/);
  });

  it('shows markup in a message as text, and could not parse it if it tried', async () => {
    await open(daemon);
    await page.getByLabel('Size to reclaim').fill(MARKUP);
    expect(await press(page.locator('#cgroups'), 'Reclaim')).toContain(MARKUP);
    expect(await page.locator('main img').count()).toBe(0);
    expectFailedRequests(/400/);
    await expect(page.evaluate(`document.body.innerHTML = '<b></b>'`)).rejects.toThrow(/TrustedHTML/);
    await until(() => seen.errors.length > 0);
    seen.errors = seen.errors.filter((error) => !error.includes('TrustedHTML'));
  });

  it.each([320, 768, 1000])('fits a window %d pixels wide', async (width) => {
    await open(daemon, { viewport: { width, height: 700 } });
    await card(LONG_NAME).locator('.map').waitFor();
    const overflowing = await page
      .locator('html, .panel')
      .evaluateAll((all) => all.filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.id || box.tagName));
    expect(overflowing).toEqual([]);
  });

  it('follows the preference for light or dark', async () => {
    await open(daemon, { colorScheme: 'light' });
    const redOf = async (property) =>
      Number(/\d+/.exec(await page.evaluate(`getComputedStyle(document.body).${property}`)));
    expect((await redOf('backgroundColor')) - (await redOf('color'))).toBeGreaterThan(150);
    await page.emulateMedia({ colorScheme: 'dark' });
    expect((await redOf('backgroundColor')) - (await redOf('color'))).toBeLessThan(-150);
  });

  it('stops polling while it is hidden', async () => {
    await open(daemon);
    await page.clock.install();
    // A headless page is never hidden, so it is told that it is.
    const setHidden = (isHidden) =>
      page.evaluate(`Object.defineProperty(document, 'hidden', { value: ${isHidden}, configurable: true });
        document.dispatchEvent(new Event('visibilitychange'))`);
    const pollCount = () => seen.urls.filter((url) => url.endsWith('/stats')).length;
    await setHidden(true);
    await page.waitForTimeout(500);
    const countWhenHidden = pollCount();
    await page.clock.runFor(60_000);
    await page.waitForTimeout(2500);
    expect(pollCount()).toBe(countWhenHidden);
    await setHidden(false);
    await until(() => pollCount() >= countWhenHidden + 2);
  });

  it('keeps the focus and the choices through a refresh, and runs a command from the keyboard', async () => {
    await open(daemon);
    await page.getByLabel('Cgroup to reclaim from').selectOption('/vms/a');
    await card('a').getByRole('combobox').focus();
    for (const key of ['ArrowDown', 'Tab', 'Tab', 'Tab']) await page.keyboard.press(key);
    await daemon.call('PUT', cgroupRoute('/new'), {});
    await page.locator('.branch[title="/new"]').waitFor();
    await page.keyboard.press('Enter');
    const { hot, cold, shared } = (await device()).tiers;
    expect(await outcomeIn(card('a'))).toContain(`Marked ${(hot + cold + shared).toLocaleString('en')} pages idle`);
    expect(await card('a').getByRole('combobox').inputValue()).toBe('idle');
    expect(await page.getByLabel('Cgroup to reclaim from').inputValue()).toBe('/vms/a');
  });

  it('recompresses, reclaims, writes back and compacts, and tells what each achieved', async () => {
    await fillTiers(daemon);
    await open(daemon);
    const growthIn = async (readFigure, action) => {
      const before = readFigure(await daemon.stats());
      const outcome = await action();
      const growth = readFigure(await daemon.stats()) - before;
      expect(growth).toBeGreaterThan(0);
      return outcome.replace(` ${growth.toLocaleString('en')} `, ' N ');
    };
    const recompressed = (stats) => stats.recompression.recompressedPages;
    const backed = (stats) => stats.backingPages;

    expect(await textOf(page.locator('#recompression h2'))).toBe('Recompression Manual');
    expect(await growthIn(recompressed, () => press(card('a'), 'Recompress'))).toMatch(/^Recompressed N of/);
    await page.locator('#recompression').getByText('Active').waitFor();

    expect(await textOf(page.locator('#writeback h2'))).toBe('Writeback Idle');
    await page.getByLabel('Cgroup to reclaim from').selectOption('/vms');
    await page.getByLabel('Size to reclaim').fill('64K');
    expect(await growthIn(backed, () => press(page.locator('#cgroups'), 'Reclaim'))).toMatch(
      /^Wrote back N pages of \/vms,/,
    );
    await card('a').getByRole('combobox').selectOption('huge');
    expect(await growthIn(backed, () => press(card('a'), 'Write back'))).toMatch(/^Wrote back N pages, freeing/);
    expect((await device()).tiers.cold).toBeGreaterThan(0);
    await page.locator('#writeback').getByText('Active').waitFor();
    expect(await press(card(LONG_NAME), 'Write back')).toContain('has no backing store');
    expectFailedRequests(/409/);

    const answer = page.waitForResponse('**/pool/compact');
    const outcome = await press(page.locator('#pool'), 'Compact');
    const { freedBytes } = await (await answer).json();
    expect(outcome).toMatch(freedBytes > 0 ? `Freed ${freedBytes / 1024} KiB` : 'Freed nothing');
  });

  it('resets only once confirmed, and drops clients only when told to', async () => {
    const client = await connect(daemon.nbd, 'a');
    await open(daemon);
    const { storedPages, backingPages } = await device();
    const askToReset = () => card('a').getByRole('button', { name: 'Reset' }).click();
    const confirm = async () => {
      const answer = page.waitForResponse('**/reset');
      await page.getByRole('button', { name: 'Drop every page' }).click();
      await answer;
      return outcomeIn(card('a'));
    };
    await askToReset();
    // The focus starts on Cancel.
    await page.keyboard.press('Enter');
    await askToReset();
    expect(await confirm()).toMatch(/in use|open|connect/);
    expectFailedRequests(/409/);
    await askToReset();
    await page.keyboard.press('Escape');
    expect(await device()).toMatchObject({ storedPages, connections: 1 });

    await askToReset();
    await page.getByLabel('Disconnect its clients').check();
    expect(await confirm()).toContain(`Dropped ${(storedPages + backingPages).toLocaleString('en')} pages`);
    expect(await device()).toMatchObject({ storedPages: 0, backingPages: 0, connections: 0 });
    expect(seen.urls.filter((url) => url.endsWith('/reset'))).toHaveLength(2);
    client.destroy();
  });
});

it('explains an empty daemon, and shows a long list of devices a part at a time', async () => {
  const daemon = await startDaemon({ devices: [], pool: { driver: 'tlsf' } });
  await open(daemon);
  const text = await textOf(page.locator('main'));
  for (const phrase of ['No page is in RAM', 'No pages so far', 'There is no device', 'Writeback Off', 'tlsf has 0']) {
    expect(text).toContain(phrase);
  }
  expect(text).not.toMatch(/NaN|undefined|Infinity/);

  for (let index = 0; index < 14; index++) await daemon.call('POST', '/v1/devices', { name: `d${index}`, size: '4K' });
  const more = page.getByRole('button', { name: 'Show more (2 left)' });
  await more.waitFor();
  expect(await page.getByRole('article').count()).toBe(12);
  await more.click();
  await card('d13').locator('.map').waitFor();
});

it('tells of a lost connection, comes back by itself, and shows the device that the crash lost', async () => {
  const daemon = await startDaemon({ sharedMemory: 'off' });
  await daemon.call('PUT', '/v1/devices/swap0/pages/0', makePages(1, 8));
  await open(daemon);
  await daemon.stop('SIGKILL');
  const notice = page.getByRole('alert').getByText(/No connection to the daemon.*figures below are from/);
  await notice.waitFor();

  const restarted = await daemon.restart({ config: { http: { listen: new URL(daemon.url).host } } });
  await notice.waitFor({ state: 'hidden' });
  const { state, problem } = await restarted.call('GET', '/v1/devices/swap0');
  expect([state, await textOf(card('swap0').locator('h3'))]).toEqual(['lost', 'swap0 lost']);
  expect(await textOf(card('swap0'))).toContain(problem);
  expectFailedRequests(/ERR_/);
});

it('shows why a device is unavailable, and retries it', async () => {
  const first = await startDaemon();
  await first.store('swap0', 0, makePages(1, 8));
  await first.call('POST', '/v1/devices/swap0/writeback');
  await first.stop();
  const file = join(first.stateDir, 'swap0.swap');
  renameSync(file, `${file}.away`);
  const daemon = await first.restart();
  await open(daemon);
  const retry = card('swap0').getByRole('button', { name: 'Retry' });
  await retry.click();
  const { problem } = await daemon.device('swap0');
  expect(await outcomeIn(card('swap0'))).toBe(problem);
  expect(await textOf(card('swap0').locator('h3'))).toBe('swap0 unavailable');
  expect(await textOf(card('swap0').locator('.notice'))).toBe(problem);
  const { remedy } = await finding(daemon, 'device_unavailable');
  const findings = page.locator('#findings');
  expect(await textOf(findings.locator('li'))).toBe(`Devices error ${problem}. ${remedy.replaceAll('`', '')}.`);
  expect(await textOf(findings.locator('li code').first())).toMatch(/zswapd retry swap0 --state-dir \S+$/);

  renameSync(`${file}.away`, file);
  await retry.waitFor({ state: 'hidden' });
  expect(await textOf(card('swap0').locator('h3'))).toBe('swap0 ok');
  await findings.waitFor({ state: 'hidden' });
  expectFailedRequests(/503/);
});
