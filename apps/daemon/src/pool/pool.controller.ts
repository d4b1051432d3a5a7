import { Controller, Get, Patch, Post } from '@nestjs/common';
import type { DriverView, PoolView, StatsView } from '#client/api';
import { Zswap } from '#zswap';
import { JsonBody } from '../http/inputs.js';
import { AdminApi, Does } from '../http/openapi.js';
import { folderBytes, residentBytes } from '../shared-memory/footprint.js';
import { PoolChange, PoolService } from './pool.service.js';

@Controller('v1')
@AdminApi('pool')
export class PoolController {
  constructor(
    private readonly pool: PoolService,
    private readonly cache: Zswap,
  ) {}

  @Get('pool')
  @Does("Show the pool's settings, and the pools that are draining")
  describe(): PoolView {
    return this.pool.describe();
  }

  @Patch('pool')
  @Does('Change the driver, the codecs or the limits')
  change(@JsonBody(PoolChange) change: PoolChange): Promise<PoolView> {
    return this.pool.change(change);
  }

  @Post('pool/compact')
  @Does("Close the pool's gaps and give the memory back")
  compact(): ReturnType<Zswap['compact']> {
    return this.cache.compact();
  }

  @Get('drivers')
  @Does('List the drivers, plugins included')
  drivers(): DriverView[] {
    return this.pool.listDrivers();
  }

  @Get('stats')
  @Does('Show the figures of the whole cache')
  stats(): StatsView {
    const sharedMemory = this.cache.sharedMemory();
    return {
      ...this.cache.stats(),
      sharedMemory: { ...sharedMemory, sizeBytes: folderBytes(sharedMemory.path) },
      residentBytes: residentBytes(this.cache),
      startedAtMs: performance.timeOrigin,
      uptimeSeconds: Math.floor(process.uptime()),
    };
  }
}
