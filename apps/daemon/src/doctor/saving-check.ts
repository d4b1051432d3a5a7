import { statfs } from 'node:fs/promises';
import type { Finding } from '#client/api';
import type { Zswap } from '#zswap';
import { formatSize } from '../text/format-size.js';
import { error, orSmallerPool, warning, type Hint, type Outcome } from './check.js';
import { Probe } from './probe.js';

/** By the type that statfs gives. */
const IN_RAM: Partial<Record<number, string>> = { 0x01021994: 'tmpfs', 0x858458f6: 'ramfs' };

/** Is there room to save the pages, on a disk that outlasts a reboot? */
export class SavingCheck {
  // A folder that gives an error is among the findings of the room.
  private readonly fileSystem = new Probe(() => statfs(this.stateDir).catch(() => ({ type: 0 })));

  constructor(
    private readonly cache: Zswap,
    private readonly stateDir: string,
    private readonly hint: Hint,
  ) {}

  async run(): Promise<Outcome> {
    const findings = await this.medium();
    // All devices are saved in one folder.
    const outlook = this.cache.core.savingRoom.outlooks().at(0);
    if (!outlook) return { summary: 'No device has pages to save', findings };
    const { path, problem, roomBytes, fullBytes } = outlook;
    const full = formatSize(fullBytes);
    const room = `${path} has ${roomBytes < Infinity ? formatSize(roomBytes) : 'unlimited room'}`;
    if (problem) {
      const elsewhere = `${this.hint('writeback')} moves pages to the backing stores, which helps if those are on another disk`;
      findings.push(error('no_room_to_save', problem, `Mend that before you stop the daemon. ${elsewhere}`));
    } else if (fullBytes > roomBytes) {
      const remedy = `Free ${formatSize(fullBytes - roomBytes)} there${orSmallerPool(roomBytes, this.hint)}`;
      findings.push(warning('no_room_for_full_pool', `Saving a full pool takes ${full}, and ${room}`, remedy));
    }
    return { summary: `A full pool takes ${full}, and ${room}`, findings };
  }

  private async medium(): Promise<Finding[]> {
    const answer = await this.fileSystem.answer();
    if (!answer) {
      const problem = `The disk of the state folder ${this.stateDir} does not answer, so a stop would wait for it`;
      return [error('state_folder_hangs', problem, "Mend the disk or its mount; the kernel's log may name the cause")];
    }
    const type = IN_RAM[answer.type];
    if (!type) return [];
    const problem = `The state folder ${this.stateDir} is on a ${type}: what is saved there takes RAM, and a reboot loses it`;
    const remedy = 'Stop the daemon, move the folder to a disk, and set stateDir to its new place';
    return [warning('state_folder_in_ram', problem, remedy)];
  }
}
