import { Injectable } from '@nestjs/common';
import { exponentialBuckets, Histogram } from 'prom-client';

/** From 4 microseconds to 16 seconds. */
const buckets = exponentialBuckets(4e-6, 4, 12);

@Injectable()
export class Latencies {
  readonly nbd = new Histogram({
    name: 'zswapd_nbd_request_duration_seconds',
    help: 'Time from taking up an NBD request to having its reply ready, for a sample of the requests.',
    labelNames: ['command'] as const,
    buckets,
    registers: [],
  });

  readonly vhostUser = new Histogram({
    name: 'zswapd_vhost_user_request_duration_seconds',
    help: 'Time from taking up a vhost-user request to having its answer ready, for a sample of the requests.',
    labelNames: ['command'] as const,
    buckets,
    registers: [],
  });

  readonly rest = new Histogram({
    name: 'zswapd_rest_request_duration_seconds',
    help: 'Time that the cache took for a page request over REST.',
    labelNames: ['operation'] as const,
    buckets,
    registers: [],
  });

  constructor() {
    for (const command of ['read', 'write']) {
      this.nbd.zero({ command });
      this.vhostUser.zero({ command });
    }
    for (const operation of ['store', 'load', 'invalidate']) this.rest.zero({ operation });
  }

  async time<T>(operation: 'store' | 'load' | 'invalidate', task: () => T | Promise<T>): Promise<T> {
    const startMs = performance.now();
    try {
      return await task();
    } finally {
      this.rest.observe({ operation }, (performance.now() - startMs) / 1000);
    }
  }
}
