// The file `catalog` in shared memory names what the tables only number. It is a log of notes, one to a line:
//
//   CRC-32 in hexadecimal | space | [key, value] as JSON
//
// The last note of a key counts, and a value of null deletes it. A line that is torn or damaged is passed over.
import { crc32 } from '@node-rs/crc32';
import type { SharedMemory } from '#system';

const FILE = 'catalog';
/** The log is written anew when it has this many lines more than twice its notes. */
const SPARE_LINES = 256;

export class Catalog {
  /** Each value as JSON. */
  private readonly notes = new Map<string, string>();
  private lineCount = 0;

  constructor(private readonly memory: SharedMemory) {
    for (const line of memory.read(FILE)?.toString().split('\n') ?? []) {
      const text = line.slice(line.indexOf(' ') + 1);
      if (lineOf(text) !== `\n${line}`) continue;
      const [key, value] = JSON.parse(text) as [string, unknown];
      this.remember(key, JSON.stringify(value));
    }
  }

  get<T>(key: string): T | undefined {
    return JSON.parse(this.notes.get(key) ?? 'null') ?? undefined;
  }

  /** The keys that start with `prefix`, without it. */
  namesUnder(prefix: string): string[] {
    return [...this.notes.keys()].filter((key) => key.startsWith(prefix)).map((key) => key.slice(prefix.length));
  }

  /** Throws a `NoMemoryError`, changing nothing, if there is no room. */
  set(key: string, value: object | null): void {
    const json = JSON.stringify(value);
    if (json === (this.notes.get(key) ?? 'null')) return;
    if (this.lineCount > 2 * this.notes.size + SPARE_LINES) {
      this.memory.replace(FILE, Buffer.from([...this.notes].map((note) => noteLine(...note)).join('')));
      this.lineCount = this.notes.size;
    }
    this.memory.append(FILE, Buffer.from(noteLine(key, json)));
    this.remember(key, json);
  }

  private remember(key: string, json: string): void {
    if (json === 'null') this.notes.delete(key);
    else this.notes.set(key, json);
    this.lineCount++;
  }
}

function noteLine(key: string, json: string): string {
  return lineOf(`[${JSON.stringify(key)},${json}]`);
}

/** The line break comes first, so that a line never continues a torn one. */
function lineOf(text: string): string {
  return `\n${crc32(text).toString(16)} ${text}`;
}

/** Where a cache keeps what must outlast its process. */
export interface Shared {
  readonly memory: SharedMemory;
  readonly catalog: Catalog;
}
