import { Module } from '@nestjs/common';
import { CacheModule } from '../cache/cache.module.js';
import { StateModule } from '../state/state.module.js';
import { PoolController } from './pool.controller.js';
import { PoolService } from './pool.service.js';

@Module({
  imports: [CacheModule, StateModule],
  controllers: [PoolController],
  providers: [PoolService],
  exports: [PoolService],
})
export class PoolModule {}
