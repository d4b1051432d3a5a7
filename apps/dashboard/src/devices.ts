import type { DeviceView } from '#client/api';
import { DeviceCard } from './device-card.js';
import { byId } from './dom.js';
import { Pager } from './parts.js';
import type { Session } from './session.js';

export class DevicePanel {
  private cards = new Map<string, DeviceCard>();
  /** Each card costs a request for its map at every refresh. */
  private readonly pager: Pager;

  constructor(private readonly session: Session) {
    this.pager = new Pager(byId('more-devices'), 12, () => session.refresh());
  }

  async show(devices: readonly DeviceView[]): Promise<void> {
    byId('no-devices').hidden = devices.length > 0;
    // Those in trouble come first, so that a long list never hides them.
    const shown = this.pager.cut(devices.toSorted((a, b) => Number(a.state === 'ok') - Number(b.state === 'ok')));
    const cards = shown.map((device) => this.cards.get(device.name) ?? new DeviceCard(this.session, device));
    this.cards = new Map(cards.map((card, index) => [shown[index].name, card]));

    const list = byId('device-cards');
    const elements = cards.map(({ element }) => element);
    const isInPlace = elements.every((element, index) => list.children[index] === element);
    if (!isInPlace || list.children.length !== elements.length) list.replaceChildren(...elements);
    await Promise.all(cards.map((card, index) => card.show(shown[index])));
  }
}
