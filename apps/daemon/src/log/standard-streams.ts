import { Outlet } from './outlet.js';

/** How long the process waits for a slow reader before it exits. */
const PARTING_MS = 1000;

const outlets: Outlet[] = [];

/**
 * Sends all that the process prints through outlets, which never block. That includes `console` in plugins and
 * dependencies.
 */
export function unblockStandardStreams(onRecovery: Outlet['onRecovery']): void {
  for (const stream of [process.stdout, process.stderr]) {
    const outlet = Object.assign(new Outlet(stream.fd), { onRecovery });
    outlets.push(outlet);
    stream.write = (text: string | Uint8Array, ...encodingAndCallback: unknown[]): boolean => {
      outlet.write(text);
      const callback = encodingAndCallback.at(-1);
      if (typeof callback === 'function') process.nextTick(callback);
      return true;
    };
  }
}

export function droppedLineCount(): number {
  return outlets.reduce((total, { droppedLines }) => total + droppedLines, 0);
}

export async function outputDrained(timeoutMs = PARTING_MS): Promise<void> {
  await Promise.all(outlets.map((outlet) => outlet.drained(timeoutMs)));
}
