import type { DeviceView } from '#client/api';
import { byId } from './dom.js';

/** Resolves to how the reset is to be done, or to nothing if the user thinks better of it. */
export function confirmReset({ name, backing, connections }: DeviceView): Promise<{ force: boolean } | undefined> {
  const dialog = byId<HTMLDialogElement>('reset');
  const force = byId<HTMLInputElement>('reset-force');
  const places = backing?.type === 'image' ? 'in RAM and in its image file' : 'wherever it is kept';
  byId('reset-title').textContent = `Reset ${name}?`;
  byId('reset-warning').textContent =
    `This drops every page for good, ${places}. A machine that still swaps to this device will crash.`;
  byId('reset-clients').hidden = connections === 0;
  byId('reset-cancel').onclick = () => dialog.close();
  byId('reset-confirm').onclick = () => dialog.close('confirmed');
  force.checked = false;
  dialog.returnValue = '';
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === 'confirmed' ? { force: force.checked } : undefined);
  });
}
