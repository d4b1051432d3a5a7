import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf } from '#system';

/** What a file gave when it was last readable, and whether its failure since then has been logged. */
interface Reading<T> {
  readonly value?: T;
  readonly isReported?: boolean;
}

/** One of cgroup v2's files, read again and again in many folders. */
export class LimitFile<T> {
  private earlier = new Map<string, Reading<T>>();
  private current = new Map<string, Reading<T>>();

  constructor(
    private readonly name: string,
    private readonly parse: (text: string) => T | undefined,
  ) {}

  /** Each file is read once in a round, however many cgroups lie below it. */
  beginRound(): void {
    [this.earlier, this.current] = [this.current, new Map()];
  }

  /** The value in each folder. The first is the one that is followed; the others need not have the file. */
  async valuesIn(folders: readonly string[], warn: (problem: string) => void): Promise<(T | undefined)[]> {
    for (const folder of folders) {
      if (!this.current.has(folder)) this.current.set(folder, await this.read(folder, folder === folders[0], warn));
    }
    return folders.map((folder) => this.current.get(folder)?.value);
  }

  private async read(folder: string, isRequired: boolean, warn: (problem: string) => void): Promise<Reading<T>> {
    const file = join(folder, this.name);
    try {
      const value = this.parse((await readFile(file, 'utf8')).trim());
      if (value === undefined) throw new Error('it does not hold a value that Linux would write');
      return { value };
    } catch (error) {
      const { value, isReported } = this.earlier.get(folder) ?? {};
      if (!isRequired && value === undefined && codeOf(error) === 'ENOENT') return {};
      if (!isReported) warn(`${file}: ${messageOf(error)}`);
      return { value, isReported: true };
    }
  }
}
