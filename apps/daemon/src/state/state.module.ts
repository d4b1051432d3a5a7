import { Global, Module } from '@nestjs/common';
import { DriverRegistry } from '#zpool/internal';
import { CONFIG, type Config } from '../config/config.js';
import { LOGGER } from '../log/logger.js';
import { Settings } from './settings.js';
import { StateFolder } from './state-folder.js';

@Global()
@Module({
  providers: [
    { provide: StateFolder, inject: [CONFIG], useFactory: (config: Config) => StateFolder.open(config.stateDir) },
    { provide: Settings, inject: [StateFolder, CONFIG, DriverRegistry, LOGGER], useFactory: Settings.load },
  ],
  exports: [Settings, StateFolder],
})
export class StateModule {}
