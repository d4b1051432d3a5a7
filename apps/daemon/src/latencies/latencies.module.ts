import { Module } from '@nestjs/common';
import { Latencies } from './latencies.js';

@Module({ providers: [Latencies], exports: [Latencies] })
export class LatenciesModule {}
