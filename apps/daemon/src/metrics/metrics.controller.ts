import { Controller, Get, Res } from '@nestjs/common';
import type { Response } from 'express';
import { Registry } from 'prom-client';
import { Open } from '../http/access.js';
import { Does } from '../http/openapi.js';
import { Scraper } from './scraper.js';

@Controller('metrics')
@Open()
export class MetricsController {
  constructor(private readonly scraper: Scraper) {}

  @Get()
  @Does('Give the metrics, for Prometheus')
  async scrape(@Res() response: Response): Promise<void> {
    const text = await this.scraper.scrape();
    response.setHeader('Content-Type', Registry.PROMETHEUS_CONTENT_TYPE).end(text);
  }
}
