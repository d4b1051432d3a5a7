import { expect } from '@jest/globals';
import { launch, outputOf } from './cli.js';
import { until } from './daemon.js';

export async function findingsOf(daemon) {
  return (await daemon.call('GET', '/v1/doctor')).checks.flatMap(({ findings }) => findings);
}

export async function codesOf(daemon) {
  return (await findingsOf(daemon)).map(({ code }) => code);
}

/** Waits for the finding, and resolves to it. */
export function finding(daemon, code) {
  return until(async () => (await findingsOf(daemon)).find((each) => each.code === code));
}

export function gone(daemon, code) {
  return until(async () => !(await codesOf(daemon)).includes(code));
}

/** Types a remedy's command into a shell, with `size` for its blank, and waits for the finding to go. */
export async function follow(daemon, { code, remedy }, { size = '' } = {}) {
  const command = /`(.*?)`/.exec(remedy)[1];
  expect(command).toContain('zswapd ');
  await outputOf(launch('sh', ['-c', command.replace(' SIZE ', ` ${size} `)], { cwd: '/' }));
  // A restart changes the port.
  await daemon.ready();
  await gone(daemon, code);
}
