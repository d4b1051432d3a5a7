import type { DeviceState, DeviceView } from '#client/api';
import type { DeviceMap } from '#zswap';
import { runCommand, type Command } from './command.js';
import { markIdle, recompress, reset, retry, routeOf, writeBack } from './device-commands.js';
import { fill, html, type Child } from './dom.js';
import { formatBytes, formatCount, PAGE_SIZE } from './format.js';
import { MAP_CELLS, pageMap } from './page-map.js';
import { badge, bytes, facts, note, type Tone } from './parts.js';
import { confirmReset } from './reset-dialog.js';
import { Rejection } from './rest.js';
import type { Session } from './session.js';

const TONES: Readonly<Record<DeviceState, Tone>> = { ok: 'good', degraded: 'warn', unavailable: 'bad', lost: 'bad' };
const PAGE_TYPES = ['all', 'idle', 'huge', 'incompressible'];

function describe({ cgroup, backing, clients, sockets, memLimit, writebackBudgetLeftBytes }: DeviceView): string {
  const phrases = [
    cgroup,
    backing ? `backed by ${backing.type}` : 'RAM only',
    formatCount(clients.nbd, 'NBD client'),
    sockets.vhostUser !== undefined && formatCount(clients.vhostUser, 'vhost-user client'),
    memLimit !== 'max' && `at most ${formatBytes(memLimit)} of the pool`,
    writebackBudgetLeftBytes !== null && `${formatBytes(writebackBudgetLeftBytes)} of writeback budget left`,
  ];
  return phrases.filter((phrase) => phrase !== false).join(' · ');
}

function figuresOf(device: DeviceView): Child[] {
  const tone = TONES[device.state];
  return [
    html('h3', {}, device.name, ' ', badge(tone, device.state)),
    note(describe(device)),
    device.problem !== null && html('p', { class: `notice ${tone}` }, device.problem),
    facts({
      Capacity: bytes(device.size),
      'Data in RAM': bytes(device.storedPages * PAGE_SIZE),
      'Pool share': bytes(device.poolBytes),
      Backing: bytes(device.backingPages * PAGE_SIZE),
    }),
  ];
}

/** Its controls are made once, so that a refresh takes away neither the focus nor a choice. */
export class DeviceCard {
  readonly element: HTMLElement;

  private readonly figures = html('div');
  private readonly map = html('div');
  private readonly outcome = html('output');
  private readonly retryButton = this.button('Retry', (rest) => retry(rest, this.device.name));

  constructor(
    private readonly session: Session,
    private device: DeviceView,
  ) {
    const { name } = device;
    const options = PAGE_TYPES.map((type) => html('option', { value: type }, `${type} pages`));
    const type = html('select', { 'aria-label': 'Pages to recompress or write back' }, ...options);
    const typedControls = [
      type,
      this.button('Recompress', (rest) => recompress(rest, name, type.value)),
      this.button('Write back', (rest) => writeBack(rest, name, type.value)),
    ];
    const otherControls = [
      this.button('Mark idle', (rest) => markIdle(rest, name)),
      this.retryButton,
      this.resetButton(),
    ];
    const groups = [typedControls, otherControls].map((controls) => html('div', { class: 'group' }, ...controls));
    const parts = [this.figures, this.map, html('div', { class: 'controls' }, ...groups), this.outcome];
    this.element = html('article', { class: 'panel', 'aria-label': `Device ${name}` }, ...parts);
  }

  async show(device: DeviceView): Promise<void> {
    this.device = device;
    this.retryButton.hidden = device.state !== 'unavailable';
    fill(this.figures, ...figuresOf(device));
    try {
      const map = await this.session.rest.get<DeviceMap>(`${routeOf(device.name)}/map?cells=${MAP_CELLS}`);
      if (device === this.device) fill(this.map, ...pageMap(map, device));
    } catch (error) {
      // The device may have been removed since it was listed.
      if (!(error instanceof Rejection)) throw error;
      fill(this.map, note(`No map: ${error.message}`));
    }
  }

  private button(label: string, command: Command): HTMLElement {
    const button = html('button', { type: 'button' }, label);
    button.addEventListener('click', () => void runCommand(this.session, button, this.outcome, command));
    return button;
  }

  private resetButton(): HTMLElement {
    const button = html('button', { type: 'button', class: 'danger' }, 'Reset…');
    const askAndReset = async (): Promise<void> => {
      const { name } = this.device;
      const choice = await confirmReset(this.device);
      if (choice) await runCommand(this.session, button, this.outcome, (rest) => reset(rest, name, choice.force));
    };
    button.addEventListener('click', () => void askAndReset());
    return button;
  }
}
