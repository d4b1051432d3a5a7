// Most signals end a process that does not handle them, and with it the pages in RAM. Here each has a meaning.
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import { libc } from '#system';
import { succeeds, systemCall } from './system-calls.js';

type Signal = NodeJS.Signals;

/** SIGXCPU and SIGPWR announce a kill. */
const STOPPING: Signal[] = ['SIGTERM', 'SIGINT', 'SIGQUIT', 'SIGABRT', 'SIGXCPU', 'SIGPWR'];
/** These stop the daemon too, if it is another process that sent them. */
const FAULTS: Signal[] = ['SIGSEGV', 'SIGBUS', 'SIGILL', 'SIGFPE', 'SIGTRAP', 'SIGSYS'];
/** SIGUSR1 would open Node.js's debugger, and the last two would suspend the daemon under its clients. */
const IGNORED: Signal[] = ['SIGUSR1', 'SIGUSR2', 'SIGALRM', 'SIGVTALRM', 'SIGIO', 'SIGSTKFLT', 'SIGTSTP', 'SIGTTIN'];
const REAL_TIME = Array.from({ length: 31 }, (_, index) => 34 + index);

const NODE_FLAGS = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');

const SIG_IGN = 1;
const SA_RESETHAND = 0x8000_0000;
/** `struct sigaction` on x64 and arm64, in 32-bit words. */
const ACTION = { wordCount: 38, flagsIndex: 34 };

const setDisposition = systemCall('signal', 'int, uintptr_t');
const sigaction = systemCall('sigaction', 'int, void *, void *');

export interface SignalHandlers {
  onStop(signal: Signal): void;
  onReload(): void;
  onIgnored(signal: Signal): void;
}

/** The handlers stay until the process exits, so that a second signal cannot cut the saving short. */
export class Signals {
  private handlers: SignalHandlers | undefined;
  private isReloadPending = false;
  private pendingStop: Signal | undefined;

  /**
   * Until `attach`, no device is open, so a signal to stop may end the process as it does any other.
   * @param holdsStops keeps such a signal for `attach` instead, since pages in shared memory have yet to be saved
   */
  constructor(holdsStops: boolean) {
    process.on('SIGHUP', () => (this.handlers ? this.handlers.onReload() : (this.isReloadPending = true)));
    for (const signal of IGNORED) process.on(signal, () => this.handlers?.onIgnored(signal));
    closeStrayDebugger();
    // The profiler takes its samples with SIGPROF.
    if (!/--(?:cpu-)?prof\b/.test(NODE_FLAGS)) process.on('SIGPROF', () => this.handlers?.onIgnored('SIGPROF'));
    // Node.js cannot listen for real-time signals. A handler for SIGTTOU would make a write to the terminal repeat forever.
    for (const number of [...REAL_TIME, constants.signals.SIGTTOU]) succeeds(() => setDisposition(number, SIG_IGN));
    if (holdsStops) for (const signal of STOPPING) process.on(signal, () => (this.pendingStop = signal));
    // A container's first process gets only the signals that it handles.
    else if (process.pid === 1)
      for (const signal of STOPPING) process.on(signal, () => this.handlers ?? process.exit(0));
  }

  attach(handlers: SignalHandlers): void {
    this.handlers = handlers;
    // The debugger opens in the background, so the first look may have been too early.
    closeStrayDebugger();
    for (const signal of STOPPING) process.on(signal, () => handlers.onStop(signal));
    if (libc && ['x64', 'arm64'].includes(process.arch)) catchSentFaults(handlers);
    if (this.pendingStop) handlers.onStop(this.pendingStop);
    if (this.isReloadPending) handlers.onReload();
  }
}

/**
 * After a real fault, a handler returns to the instruction that failed, and the process would loop forever. So the
 * kernel is told to use each handler only once. A real fault repeats at once and ends the process; a signal from
 * another process does not, and reaches JavaScript.
 */
function catchSentFaults(handlers: SignalHandlers): void {
  // Otherwise WebAssembly, in a plugin for instance, relies on the handler of SIGSEGV that is replaced here.
  setFlagsFromString('--wasm-enforce-bounds-checks');
  for (const signal of FAULTS) {
    const action = new Uint32Array(ACTION.wordCount);
    const arm = (): unknown => sigaction(constants.signals[signal], action, null);
    process.on(signal, () => {
      arm();
      handlers.onStop(signal);
    });
    sigaction(constants.signals[signal], null, action);
    action[ACTION.flagsIndex] |= SA_RESETHAND;
    arm();
  }
}

/** A SIGUSR1 that came while Node.js was starting has opened the debugger. One that a flag asked for stays. */
function closeStrayDebugger(): void {
  if (!process.features.inspector || /--inspect(?:-brk|-wait)?(?![\w-])/.test(NODE_FLAGS)) return;
  const inspector = createRequire(import.meta.url)('node:inspector') as typeof import('node:inspector');
  if (inspector.url() !== undefined) inspector.close();
}
