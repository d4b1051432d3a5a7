import { join, resolve } from 'node:path';
import { Inject, Injectable } from '@nestjs/common';
import { messageOf } from '#system';
import { CONFIG, mapSockets, plainCopy, SOCKET_KINDS, type Config } from '../config/config.js';
import { socketMistakes } from '../config/consistency.js';
import { backingPathOf } from '../config/device-files.js';
import type { DeviceConfig, SocketsConfig } from '../config/schema.js';
import { HttpProblem } from '../http/problem.js';
import { realPathIfAny } from '../state/real-path.js';
import { Settings } from '../state/settings.js';
import { StateFolder } from '../state/state-folder.js';
import type { Mistake } from '../values/mistake.js';
import type { SocketsChange } from './requests.js';

/** Where devices' sockets may lie. The settings keep a path from REST relative to its folder, and one from the config whole. */
@Injectable()
export class SocketPaths {
  /** For the sockets that are made over REST. */
  readonly folder: string;

  constructor(
    @Inject(CONFIG) private readonly started: Config,
    private readonly settings: Settings,
    private readonly stateFolder: StateFolder,
  ) {
    this.folder = started.socketDir ?? stateFolder.path;
  }

  /** The same sockets, with whole paths. */
  whole(sockets: SocketsConfig = {}): SocketsConfig {
    return mapSockets(sockets, (path) => resolve(this.folder, path));
  }

  /** Those of every device, whether they listen or not. */
  all(): string[] {
    return this.settings.current.devices.flatMap(({ sockets }) =>
      SOCKET_KINDS.flatMap((kind) => this.whole(sockets)[kind] ?? []),
    );
  }

  /** The device's sockets after a change from REST. Throws every mistake in that. */
  changed(device: DeviceConfig, change: SocketsChange | null): SocketsConfig {
    const entries = Object.entries(plainCopy(change ?? {}));
    if (entries.length === 0) return {};
    const merged = Object.entries({ ...device.sockets, ...Object.fromEntries(entries) });
    const sockets: SocketsConfig = Object.fromEntries(merged.filter(([, value]) => value !== null));
    const mistakes: Mistake[] = [];
    for (const kind of SOCKET_KINDS) {
      const path = sockets[kind];
      if (path === undefined) continue;
      // A client may send back what it was shown, wherever the config has put that.
      const isAsBefore = resolve(this.folder, path) === this.whole(device.sockets)[kind];
      try {
        sockets[kind] = isAsBefore ? device.sockets?.[kind] : this.confine(path, device);
      } catch (error) {
        mistakes.push({ path: ['sockets', kind], message: `is not valid. ${messageOf(error)}` });
      }
    }
    const whole = this.whole(sockets);
    if (whole.nbd !== undefined && whole.nbd === whole.vhostUser)
      mistakes.push({ path: ['sockets', 'vhostUser'], message: `is ${whole.nbd}, as the NBD socket is` });
    mistakes.push(...socketMistakes(whole));
    if (mistakes.length > 0) throw HttpProblem.mistaken(mistakes);
    return sockets;
  }

  private confine(path: string, device: DeviceConfig): string {
    const { http, nbd } = this.started;
    const listeners = [http.listen, ...nbd.listen.map(({ address }) => address)];
    const sockets = listeners.flatMap((address) => /^unix:(.+)/.exec(address)?.[1] ?? []);
    const reserved = [...this.settings.configFiles, ...sockets];
    const inner = this.stateFolder.confine(path, reserved, this.folder);
    const place = realPathIfAny(join(this.folder, inner));
    for (const other of [...this.settings.current.devices, device]) {
      // A look at another device's disk could hang, so only the name of its file is compared.
      if ([place, join(this.folder, inner)].includes(backingPathOf(other, this.stateFolder.path)))
        throw new Error(`${path} is the backing store of device ${other.name}`);
      const taken = other.name === device.name ? {} : this.whole(other.sockets);
      if (SOCKET_KINDS.some((kind) => taken[kind] && realPathIfAny(taken[kind]) === place))
        throw new Error(`${path} is a socket of device ${other.name}`);
    }
    return inner;
  }
}
