import type { OpenExport } from '#block-device';
import type { Device } from '#zswap';
import type { Client, DeviceClients } from '../devices/device-clients.js';
import { SHORT_COMMAND } from '../text/command.js';
import { BlockDeviceAdapter } from './block-device-adapter.js';

/** A refusal here, and not an error on each request, is what lets a client that reconnects wait for its device. */
export function openExport(device: Device, clients: DeviceClients, client: Client): OpenExport {
  if (device.hasLostPages) throw new Error(`${device.problem}: ${SHORT_COMMAND} reset ${device.name}`);
  if (device.isUnavailable) throw new Error(device.problem);
  const close = clients.add(device, client);
  return { device: new BlockDeviceAdapter(device), order: clients.orderOf(device), close };
}
