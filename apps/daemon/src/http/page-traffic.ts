import type { Socket } from 'node:net';
import { Injectable } from '@nestjs/common';
import type { Response } from 'express';
import { HttpProblem } from './problem.js';

const MAX_BYTES = 256 * 2 ** 20;
const MAX_CONNECTION_BYTES = 16 * 2 ** 20;
/** A client that neither sends nor reads for this long gives its room back. */
const STALL_MS = 120_000;

/** Bounds the memory that folios take on their way in and out over HTTP. */
@Injectable()
export class PageTraffic {
  private totalBytes = 0;
  private readonly bySocket = new Map<Socket, number>();

  /** Sets room aside until the response has been sent, or its connection has closed. */
  reserve(response: Response, sizeBytes: number): void {
    const { socket } = response.req;
    const heldBytes = this.bySocket.get(socket);
    if (
      socket.destroyed ||
      this.totalBytes + sizeBytes > MAX_BYTES ||
      (heldBytes ?? 0) + sizeBytes > MAX_CONNECTION_BYTES
    ) {
      throw new HttpProblem(503, 'backlog', 'Too many pages are on their way over HTTP; try again shortly');
    }
    // Responses that wait behind another on their connection are never told that it has closed.
    if (heldBytes === undefined) socket.once('close', () => this.forget(socket));
    this.add(socket, sizeBytes);
    socket.setTimeout(STALL_MS);
    response.once('finish', () => {
      if (this.bySocket.has(socket)) this.add(socket, -sizeBytes);
    });
  }

  private add(socket: Socket, sizeBytes: number): void {
    this.bySocket.set(socket, (this.bySocket.get(socket) ?? 0) + sizeBytes);
    this.totalBytes += sizeBytes;
  }

  private forget(socket: Socket): void {
    this.totalBytes -= this.bySocket.get(socket) ?? 0;
    this.bySocket.delete(socket);
  }
}
