// The built command line as a real process.
import { spawn } from 'node:child_process';
import { expect } from '@jest/globals';
import { environment, MAIN } from './daemon.js';

/** Starts a program. `ended` resolves to its exit code and its output; `bytes` is standard output as it came. */
export function launch(command, args, { env = {}, cwd = undefined, timeout = 110_000 } = {}) {
  const child = spawn(command, args, { env: environment(env), cwd, timeout, killSignal: 'SIGKILL' });
  const [out, err] = [[], []];
  child.stdout.on('data', (chunk) => out.push(chunk));
  child.stderr.on('data', (chunk) => err.push(chunk));
  const output = () => {
    const bytes = Buffer.concat(out);
    return { bytes, stdout: String(bytes), stderr: String(Buffer.concat(err)) };
  };
  const ended = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => resolve({ code: code ?? signal, ...output() }));
  });
  return { child, output, ended };
}

/** Resolves to the standard output of a program that must succeed. */
export async function outputOf({ ended }) {
  const { code, stdout, stderr } = await ended;
  if (code !== 0) throw new Error(`Exit code ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** The command line with these variables. Name a state folder, or it would look for the developer's own daemon. */
export function cliWith(env) {
  const start = (...args) => launch(process.execPath, [MAIN, ...args.map(String)], { env });
  const text = (...args) => outputOf(start(...args));
  return {
    start,
    text,
    run: (...args) => start(...args).ended,
    json: async (...args) => JSON.parse(await text(...args, '--json')),
  };
}

/** What a failure looks like: one line, and nothing on standard output. For `toMatchObject`. */
export function failure(code, pattern) {
  const oneLine = new RegExp(`^zswapd: (?=.*(?:${pattern.source})).*\\n$`);
  return { code, stdout: '', stderr: expect.stringMatching(oneLine) };
}
