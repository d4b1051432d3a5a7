import { Module } from '@nestjs/common';
import { APP_FILTER, APP_GUARD } from '@nestjs/core';
import { StateFolder } from '../state/state-folder.js';
import { TokenGuard, Tokens } from './access.js';
import { ProblemFilter } from './problem-filter.js';

/** What applies to every route. */
@Module({
  providers: [
    { provide: Tokens, inject: [StateFolder], useFactory: Tokens.read },
    { provide: APP_GUARD, useClass: TokenGuard },
    { provide: APP_FILTER, useClass: ProblemFilter },
  ],
})
export class HttpModule {}
