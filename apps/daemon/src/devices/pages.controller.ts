import { Controller, Delete, Get, Param, Post, Put, Req, Res } from '@nestjs/common';
import { ApiBody, ApiConsumes, ApiProduces } from '@nestjs/swagger';
import type { Request, Response } from 'express';
import { PAGE_SIZE, Zswap } from '#zswap';
import { LIMITS } from '#zswap/internal';
import { AdminOnly } from '../http/access.js';
import { CheckedQuery, readBody } from '../http/inputs.js';
import { AdminApi, Does } from '../http/openapi.js';
import { HttpProblem } from '../http/problem.js';
import { Latencies } from '../latencies/latencies.js';
import { whole } from '../values/value-types.js';
import { DeviceClients } from './device-clients.js';
import { PageTraffic } from './page-traffic.js';
import { InvalidateQuery, LoadQuery, StoreQuery } from './requests.js';

const OCTETS = 'application/octet-stream';
const FOLIO = { schema: { type: 'string', format: 'binary' }, description: '1 to 512 whole pages of 4096 bytes' };
const MAX_FOLIO_BYTES = LIMITS.folioPages * PAGE_SIZE;
const slotIndex = whole(0);

function slotOf(index: string): number {
  const slot = slotIndex.parse(index) as number | undefined;
  if (slot === undefined) throw HttpProblem.mistaken([{ path: ['index'], message: slotIndex.explain(index) }]);
  return slot;
}

@Controller('v1/devices/:name/pages')
@AdminApi('pages')
@AdminOnly()
export class PagesController {
  constructor(
    private readonly cache: Zswap,
    private readonly clients: DeviceClients,
    private readonly traffic: PageTraffic,
    private readonly latencies: Latencies,
  ) {}

  @Put(':index')
  @Does('Store a folio, whole or not at all', 204)
  @ApiConsumes(OCTETS)
  @ApiBody(FOLIO)
  async store(
    @Param('name') name: string,
    @Param('index') index: string,
    @CheckedQuery(StoreQuery) query: StoreQuery,
    @Req() request: Request,
  ): Promise<void> {
    const [device, slot] = [this.cache.device(name), slotOf(index)];
    const folio = await this.readFolio(request);
    const refusal = await this.latencies.time('store', () =>
      this.clients.shield(device, slot, folio.length / PAGE_SIZE, device.storeInTurns(slot, folio, query.cgroup)),
    );
    if (refusal) throw HttpProblem.refused(refusal);
  }

  @Post()
  @Does('Store a folio in free slots, and tell which', 201)
  @ApiConsumes(OCTETS)
  @ApiBody(FOLIO)
  async storeAnywhere(
    @Param('name') name: string,
    @CheckedQuery(StoreQuery) query: StoreQuery,
    @Req() request: Request,
  ): Promise<{ index: number; count: number }> {
    const device = this.cache.device(name);
    const folio = await this.readFolio(request);
    const count = folio.length / PAGE_SIZE;
    const placed = await this.latencies.time('store', () => {
      const placing = device.storeAnywhere(folio, query.cgroup).then((result) => {
        if (typeof result === 'number') this.clients.shield(device, result, count, undefined);
        return result;
      });
      // Until the slots are known, older requests wait wherever they go. This result never counts as a change.
      return this.clients.shield(device, 0, device.sizeBytes / PAGE_SIZE, placing);
    });
    if (typeof placed !== 'number') throw HttpProblem.refused(placed);
    return { index: placed, count };
  }

  @Get(':index')
  @Does('Load pages; slots that hold none are zeros')
  @ApiProduces(OCTETS)
  async load(
    @Param('name') name: string,
    @Param('index') index: string,
    @CheckedQuery(LoadQuery) query: LoadQuery,
    @Res() response: Response,
  ): Promise<void> {
    const [device, slot, sizeBytes] = [this.cache.device(name), slotOf(index), (query.count ?? 1) * PAGE_SIZE];
    this.traffic.reserve(response, sizeBytes);
    const pages = Buffer.allocUnsafe(sizeBytes);
    // HEAD comes here too, and would free pages that it does not deliver.
    const exclusive = query.exclusive && response.req.method === 'GET';
    await this.latencies.time('load', () => {
      const loading = device.load(slot, pages, { exclusive });
      return exclusive ? this.clients.shield(device, slot, sizeBytes / PAGE_SIZE, loading) : loading;
    });
    response.writeHead(200, { 'Content-Type': OCTETS, 'Content-Length': sizeBytes }).end(pages);
  }

  @Delete(':index')
  @Does('Invalidate pages', 204)
  async invalidate(
    @Param('name') name: string,
    @Param('index') index: string,
    @CheckedQuery(InvalidateQuery) query: InvalidateQuery,
  ): Promise<void> {
    const [device, slot, count] = [this.cache.device(name), slotOf(index), query.count ?? 1];
    await this.latencies.time('invalidate', () =>
      this.clients.shield(device, slot, count, device.invalidate(slot, count)),
    );
  }

  private readFolio(request: Request): Promise<Buffer> {
    const announcedBytes = Number(request.headers['content-length'] ?? Infinity);
    this.traffic.reserve(request.res as Response, Math.min(announcedBytes, MAX_FOLIO_BYTES));
    return readBody(
      request,
      MAX_FOLIO_BYTES,
      `a folio has at most ${LIMITS.folioPages} pages (${MAX_FOLIO_BYTES} bytes)`,
    );
  }
}
