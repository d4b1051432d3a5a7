import type { Whereabouts } from '#client/internal';
import { messageOf, Mutex } from '#system';
import type { Logger } from '../log/logger.js';
import { writeAtomically } from './atomic-file.js';

const RETRY_MS = 2000;

/** Keeps the file that tells the command line where the daemon listens. On a full disk it tries until there is room. */
export class Announcer {
  private readonly writes = new Mutex();
  private contents: string | undefined;
  private retry: NodeJS.Timeout | undefined;
  private isFailing = false;

  constructor(
    private readonly path: string,
    private readonly logger: Logger,
  ) {}

  /** A failure is only logged. */
  announce(whereabouts: Whereabouts): Promise<void> {
    this.contents = `${JSON.stringify(whereabouts)}\n`;
    return this.write();
  }

  /** Resolves when no write is under way or to come. */
  close(): Promise<void> {
    this.contents = undefined;
    return this.write();
  }

  private write(): Promise<void> {
    return this.writes.run(async () => {
      clearTimeout(this.retry);
      if (this.contents === undefined) return;
      try {
        await writeAtomically(this.path, this.contents);
        if (this.isFailing) this.logger.info('The command line no longer needs --url');
        this.isFailing = false;
      } catch (error) {
        if (!this.isFailing) this.logger.warn(`The command line needs --url for now: ${messageOf(error)}`);
        this.isFailing = true;
        this.retry = setTimeout(() => void this.write(), RETRY_MS).unref();
      }
    });
  }
}
