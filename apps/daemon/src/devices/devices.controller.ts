import { Controller, Delete, Get, Param, Patch, Post } from '@nestjs/common';
import type { DeviceView } from '#client/api';
import { Zswap, type BlockStatePage, type DeviceMap, type RecompressionResult, type WritebackResult } from '#zswap';
import { DeviceConfig } from '../config/schema.js';
import { CheckedQuery, JsonBody } from '../http/inputs.js';
import { AdminApi, Does } from '../http/openapi.js';
import { DevicesService } from './devices.service.js';
import {
  BlockStateQuery,
  DeviceChange,
  ForceQuery,
  IdleCommand,
  MapQuery,
  RecompressCommand,
  WritebackCommand,
} from './requests.js';

function unlessAll<T>(value: T | 'all'): T | undefined {
  return value === 'all' ? undefined : value;
}

@Controller('v1/devices')
@AdminApi('devices')
export class DevicesController {
  constructor(
    private readonly devices: DevicesService,
    private readonly cache: Zswap,
  ) {}

  @Get()
  @Does('List the devices')
  list(): DeviceView[] {
    return this.devices.list();
  }

  @Post()
  @Does('Make a device', 201)
  create(@JsonBody(DeviceConfig) device: DeviceConfig): Promise<DeviceView> {
    return this.devices.create(device);
  }

  @Get(':name')
  @Does("Show a device's settings and figures")
  describe(@Param('name') name: string): DeviceView {
    return this.devices.describe(name);
  }

  @Patch(':name')
  @Does("Change a device's limits or sockets, or make it larger")
  change(@Param('name') name: string, @JsonBody(DeviceChange) change: DeviceChange): Promise<DeviceView> {
    return this.devices.change(name, change);
  }

  @Delete(':name')
  @Does('Remove a device with its pages; an image stays', 204)
  remove(@Param('name') name: string, @CheckedQuery(ForceQuery) query: ForceQuery): Promise<void> {
    return this.devices.remove(name, query.force ?? false);
  }

  @Post(':name/reset')
  @Does('Drop every page, and open a device that was lost or unavailable')
  reset(@Param('name') name: string, @JsonBody(ForceQuery) command: ForceQuery): Promise<DeviceView> {
    return this.devices.reset(name, command.force ?? false);
  }

  @Post(':name/retry')
  @Does('Try now to open a device that is unavailable')
  retry(@Param('name') name: string): Promise<DeviceView> {
    return this.devices.retry(name);
  }

  @Post(':name/idle')
  @Does('Mark pages idle: all, or those of an age')
  async idle(
    @Param('name') name: string,
    @JsonBody(IdleCommand) { age }: IdleCommand,
  ): Promise<{ markedPages: number }> {
    return { markedPages: await this.cache.device(name).markIdle(unlessAll(age)) };
  }

  @Post(':name/writeback')
  @Does('Write pages back to the backing store')
  writeback(
    @Param('name') name: string,
    @JsonBody(WritebackCommand) { type, index, count }: WritebackCommand,
  ): Promise<WritebackResult> {
    const slotCount = count ?? (index === undefined ? undefined : 1);
    return this.cache.device(name).writeback({ type: unlessAll(type), firstSlot: index, slotCount });
  }

  @Post(':name/recompress')
  @Does('Recompress pages with the secondary codecs')
  recompress(
    @Param('name') name: string,
    @JsonBody(RecompressCommand) { type, threshold, ...rest }: RecompressCommand,
  ): Promise<RecompressionResult> {
    return this.cache.device(name).recompress({ ...rest, type: unlessAll(type), thresholdBytes: threshold });
  }

  @Post(':name/encrypt')
  @Does('Encrypt what was stored before there was a key, and erase what is left of it')
  encrypt(@Param('name') name: string): Promise<{ encryptedPages: number }> {
    return this.cache.device(name).encrypt();
  }

  @Get(':name/block_state')
  @Does('List the used slots with their age and flags, a part at a time')
  blockState(
    @Param('name') name: string,
    @CheckedQuery(BlockStateQuery) query: BlockStateQuery,
  ): Promise<BlockStatePage> {
    return this.cache.device(name).blockState(query.from, query.limit);
  }

  @Get(':name/map')
  @Does('Give a coarse picture of where the pages are')
  map(@Param('name') name: string, @CheckedQuery(MapQuery) query: MapQuery): DeviceMap {
    return this.cache.device(name).map(query.cells);
  }
}
