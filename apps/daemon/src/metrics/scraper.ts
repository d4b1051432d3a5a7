import { Injectable } from '@nestjs/common';
import { Counter, Gauge, Registry } from 'prom-client';
import { Pacer, sharedRuns, systemClock } from '#system';
import { Zswap } from '#zswap';
import { DevicesService } from '../devices/devices.service.js';
import { Latencies } from '../latencies/latencies.js';
import { folderBytes, residentBytes } from '../shared-memory/footprint.js';
import { NbdService } from '../transports/nbd.service.js';
import { VhostUserService } from '../transports/vhost-user.service.js';
import { FAMILIES, type Readings } from './families.js';

/** Renders the metrics in Prometheus's text format. */
@Injectable()
export class Scraper {
  private readonly registry = new Registry();
  /** Scrapes take turns, since each one fills the same metrics. */
  readonly scrape = sharedRuns(async () => Buffer.from(await this.render(this.read())));
  private readonly metrics = FAMILIES.map((family) => {
    const { help, labelNames } = family;
    const options = { name: `zswapd_${family.name}`, help, labelNames, registers: [this.registry] };
    return { family, metric: family.name.endsWith('_total') ? new Counter(options) : new Gauge(options) };
  });

  constructor(
    private readonly cache: Zswap,
    private readonly devices: DevicesService,
    private readonly nbd: NbdService,
    private readonly vhostUser: VhostUserService,
    latencies: Latencies,
  ) {
    this.registry.registerMetric(latencies.nbd);
    this.registry.registerMetric(latencies.vhostUser);
    this.registry.registerMetric(latencies.rest);
  }

  private read(): Readings {
    const { cache } = this;
    const shared = cache.sharedMemory();
    return {
      stats: cache.stats(),
      pool: cache.pool(),
      cgroups: cache.cgroups(),
      devices: this.devices.list(),
      shared: { ...shared, sizeBytes: folderBytes(shared.path) },
      residentBytes: residentBytes(cache),
      nbd: this.nbd.server.stats,
      vhostUser: this.vhostUser.server.stats,
    };
  }

  /** Works in slices, so that a scrape does not hold up a page fault. */
  private async render(readings: Readings): Promise<string> {
    const pacer = new Pacer(systemClock);
    for (const { family, metric } of this.metrics) {
      metric.reset();
      for (const [labels, value] of family.samples(readings)) metric.inc(labels, value);
      if (pacer.due) await pacer.pause();
    }
    let text = '';
    for (const { name } of this.registry.getMetricsAsArray()) {
      text += `${await this.registry.getSingleMetricAsString(name)}\n`;
      if (pacer.due) await pacer.pause();
    }
    return text;
  }
}
