export type {
  CgroupView,
  DeviceView,
  DoctorView,
  DriverView,
  HealthView,
  PoolView,
  RestartView,
  StatsView,
} from './api.js';
export { ZswapClientError } from './client-error.js';
export { ZswapClient } from './client.js';
export type { CgroupChange, DeviceChange, NewDevice, PoolChange } from './requests.js';
export type { ClientOptions } from './transport.js';
