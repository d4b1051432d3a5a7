import { configWarnings, type ConfigWarning } from '../config/warnings.js';
import type { Settings } from '../state/settings.js';
import { warning, type Outcome } from './check.js';
import { Probe } from './probe.js';

/** A look at the files of a thousand devices takes a while, so its result holds for this many times as long. */
const REST_FACTOR = 20;
const MAX_REST_MS = 10_000;

interface Look {
  readonly settings: Settings['current'];
  readonly warnings: readonly ConfigWarning[];
  readonly freshUntilMs: number;
}

/** Is any setting unlikely to be meant? It sees what was set over REST too. */
export class ConfigCheck {
  private readonly probe = new Probe(() => this.look());
  private last: Look | undefined;

  constructor(private readonly settings: Settings) {}

  async run(): Promise<Outcome> {
    const { current } = this.settings;
    if (this.last?.settings !== current || performance.now() > this.last.freshUntilMs) await this.probe.answer();
    if (!this.last) throw new Error('the disks that the config names are slow to answer');
    // The check of the room to save tells of that.
    const own = this.last.warnings.filter(({ key, isOnTmpfs }) => !(key === 'stateDir' && isOnTmpfs));
    const findings = own.map(({ problem, remedy }) => warning('odd_setting', problem, remedy));
    return { summary: 'No setting looks like a slip', findings };
  }

  private async look(): Promise<void> {
    const [settings, startMs] = [this.settings.current, performance.now()];
    const warnings = await configWarnings({ ...this.settings.config, ...settings });
    const endMs = performance.now();
    this.last = { settings, warnings, freshUntilMs: endMs + Math.min(MAX_REST_MS, REST_FACTOR * (endMs - startMs)) };
  }
}
