import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import iconv from 'iconv-lite';
import {
  isCollection,
  isMap,
  isNode,
  Lexer,
  LineCounter,
  parseDocument,
  visit,
  type Document,
  type YAMLError,
} from 'yaml';
import { messageOf } from '#zswap/internal';
import { MAX_DEPTH, type KeyPath } from './check.js';
import { ConfigError } from './config-error.js';

const MAX_FILE_BYTES = 2 ** 20;
const MAX_ERRORS = 20;

/** A YAML or JSON file, read but not checked. */
export interface ConfigDocument {
  readonly data: unknown;
  /** `FILE:LINE:COLUMN` of the key, or of the nearest thing around it that the file has. */
  placeOf(path: KeyPath): string;
}

export async function readDocument(file: string): Promise<ConfigDocument> {
  const text = decodeText(await readBounded(file)).replace(/\r\n?/g, '\n');
  checkBrackets(file, text);
  const lines = new LineCounter();
  const document = parseDocument(text, { lineCounter: lines, prettyErrors: false, merge: true, logLevel: 'silent' });
  const placeAt = (offset: number): string => `${file}:${lines.linePos(offset).line}:${lines.linePos(offset).col}`;
  if (document.errors.length > 0) {
    const errors = document.errors.slice(0, MAX_ERRORS);
    throw new ConfigError(errors.map((error) => `${placeAt(error.pos[0])}: ${explain(error, text)}`));
  }
  try {
    keepSpelling(document);
    return { data: document.toJS() ?? {}, placeOf: (path) => placeAt(offsetOf(document.contents, path)) };
  } catch (error) {
    throw new ConfigError([`${file}: ${messageOf(error)}`]);
  }
}

async function readBounded(file: string): Promise<Buffer> {
  const bytes = await buffer(createReadStream(file, { end: MAX_FILE_BYTES })).catch((error: unknown) => {
    throw new ConfigError([`Cannot read the config file ${file}: ${messageOf(error)}`]);
  });
  if (bytes.length > MAX_FILE_BYTES) throw new ConfigError([`${file}: a config file may have at most 1 MiB`]);
  return bytes;
}

/** UTF-16 shows by its byte-order mark or by its zeros. What is not UTF-8 either is taken for Windows-1252. */
function decodeText(bytes: Buffer): string {
  const start = bytes.subarray(0, 4).toString('hex');
  if (/^(?:fffe0000|0000feff)/.test(start)) return iconv.decode(bytes, 'utf-32');
  if (/^(?:fffe|feff|00|..00)/.test(start)) return iconv.decode(bytes, 'utf-16');
  return iconv.decode(bytes, isUtf8(bytes) ? 'utf-8' : 'windows-1252');
}

/** Before parsing, which recurses. */
function checkBrackets(file: string, text: string): void {
  let depth = 0;
  for (const token of new Lexer().lex(text)) {
    if (token === ']' || token === '}') depth--;
    else if ((token === '[' || token === '{') && ++depth > MAX_DEPTH) {
      throw new ConfigError([`${file}: it is nested more than ${MAX_DEPTH} deep`]);
    }
  }
}

function explain({ code, message, pos }: YAMLError, text: string): string {
  if (code === 'TAB_AS_INDENT') return 'this line is indented with a tab; YAML needs spaces';
  if (code === 'MULTIPLE_DOCS') return 'a second document starts here; remove the ---';
  if (code !== 'DUPLICATE_KEY') return message;
  return `the key ${/[\w.-]+/.exec(text.slice(pos[0], pos[0] + 80))?.[0] ?? 'here'} is repeated; keep one of them`;
}

/** A number that would not be written back the same, such as `007` or `1.000`, stays text for its field to judge. */
function keepSpelling(document: Document): void {
  visit(document, {
    Scalar(_, node) {
      if (typeof node.value === 'number' && String(node.value) !== node.source) node.value = node.source;
    },
  });
}

function offsetOf(node: unknown, [key, ...rest]: KeyPath, fallback = 0): number {
  if (key === undefined || !isCollection(node)) return fallback;
  const child = node.get(key, true);
  const marker = isMap(node) ? node.items.find((pair) => String(pair.key) === key)?.key : child;
  return offsetOf(child, rest, (isNode(marker) && marker.range?.[0]) || fallback);
}
