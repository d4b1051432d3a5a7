import { Injectable } from '@nestjs/common';
import type { Response } from 'express';
import { HttpProblem } from '../http/problem.js';

const MAX_BYTES = 256 * 2 ** 20;
/** A client that neither sends nor reads for this long gives its room back. */
const STALL_MS = 120_000;

/** Bounds the memory that folios take on their way in and out over HTTP. */
@Injectable()
export class PageTraffic {
  private totalBytes = 0;

  /** Sets room aside until the response has been sent, or its connection has closed. */
  reserve(response: Response, sizeBytes: number): void {
    // A connection that has closed already would never give the room back.
    if (response.req.socket.destroyed || this.totalBytes + sizeBytes > MAX_BYTES) {
      throw new HttpProblem(503, 'backlog', 'Too many pages are on their way over HTTP; try again shortly');
    }
    this.totalBytes += sizeBytes;
    response.setTimeout(STALL_MS).once('close', () => (this.totalBytes -= sizeBytes));
  }
}
