import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';

/** Both limits count all connections together. */
const MAX_WAITING_REQUESTS = 4096;
const MAX_UNREAD_BYTES = 64 * 2 ** 20;

/**
 * A client may send requests and never read the answers. Node.js would run them all at once and keep every answer in
 * memory. Here a request waits until the answer before it has been sent.
 */
export class Turns {
  private readonly waiting = new Set<IncomingMessage>();
  /** The oldest first. */
  private readonly answering = new Set<ServerResponse>();

  constructor(private readonly handler: RequestListener) {}

  take(request: IncomingMessage, response: ServerResponse): void {
    if (response.socket) return this.answer(request, response);
    if (this.waiting.size >= MAX_WAITING_REQUESTS) return void request.socket.destroy();
    this.waiting.add(request);
    request.once('close', () => this.waiting.delete(request));
    response.once('socket', () => {
      this.waiting.delete(request);
      setImmediate(() => this.answer(request, response));
    });
  }

  private answer(request: IncomingMessage, response: ServerResponse): void {
    if (request.socket.destroyed) return;
    this.dropSlowReaders();
    this.answering.add(response);
    response.once('close', () => this.answering.delete(response));
    this.handler(request, response);
  }

  private dropSlowReaders(): void {
    // Answers with pages are spared: PageTraffic limits them, and after an exclusive load they are the only copy.
    const unread = [...this.answering].filter(
      (response) => response.writableLength > 0 && response.getHeader('content-type') !== 'application/octet-stream',
    );
    let unreadBytes = unread.reduce((total, response) => total + response.writableLength, 0);
    for (const response of unread) {
      if (unreadBytes <= MAX_UNREAD_BYTES) return;
      unreadBytes -= response.writableLength;
      this.answering.delete(response);
      response.destroy();
    }
  }
}
