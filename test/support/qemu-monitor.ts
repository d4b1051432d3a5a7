import { connect } from 'node:net';

/** Runs one command in QEMU's monitor. Resolves to what it printed, and to the guest's state after it. */
export async function inMonitor(path: string, command = '') {
  let output = '';
  const socket = connect(path);
  socket.write(`${command}\ninfo status\n`);
  for await (const chunk of socket) {
    const state = /VM status: (.*)\r/.exec((output += chunk))?.[1];
    if (state) return { output, state };
  }
  throw new Error(`QEMU ended at "${command}"`);
}
