// Commands load this file to find their daemon, so it imports neither native code nor the validators.
import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import {
  Composer,
  isAlias,
  isCollection,
  isMap,
  isNode,
  isScalar,
  Lexer,
  LineCounter,
  Parser,
  visit,
  type CST,
  type Document,
  type Scalar,
  type YAMLError,
} from 'yaml';
import { messageOf } from '#system/errors';
import { keyName, MAX_DEPTH, type KeyPath } from '../values/mistake.js';
import { ConfigError } from './config-error.js';

const MAX_FILE_BYTES = 2 ** 20;
const INI_ADVICE =
  "this is KEY = VALUE, as in zram-generator's file; here it is YAML, as in devices: [{ name: swap0, size: 50% }]";
const QUOTE_ADVICE = "a password or a URL here needs 'single quotes' around it";

/** A YAML or JSON file, read but not checked. */
export interface ConfigDocument {
  readonly data: unknown;
  /** A line for each key that a mapping has twice. They do not keep the rest from being checked. */
  readonly repeats: readonly string[];
  /** `FILE:LINE:COLUMN` of the key, or of the nearest thing around it that the file has. */
  placeOf(path: KeyPath): string;
}

export async function readDocument(file: string): Promise<ConfigDocument> {
  const bytes = await readBounded(file);
  const lines = new LineCounter();
  const placeAt = (offset: number): string => `${file}:${lines.linePos(offset).line}:${lines.linePos(offset).col}`;
  try {
    const isPlain = isUtf8(bytes) && !bytes.includes(0);
    const text = tidied(isPlain ? new TextDecoder().decode(bytes) : (await import('./encodings.js')).decodeText(bytes));
    const document = parse(text, lines);
    if (document.errors.length > 0) {
      // A JavaScript comment or a Markdown fence causes many parser errors, and none of them names it.
      const foreign = /^[ \t]*(\/\/|\/\*|```)/m.exec(text);
      if (foreign)
        throw new ConfigError([`${placeAt(foreign.index)}: remove the ${foreign[1]}; a comment starts with #`]);
      const ini = /^\[zram\d+\][ \t]*$|^[ \t]*[\w.-]+[ \t]*=/m.exec(text);
      if (ini) throw new ConfigError([`${placeAt(ini.index)}: ${INI_ADVICE}`]);
      const tabs = document.errors.filter(({ code }) => code === 'TAB_AS_INDENT');
      throw new ConfigError(
        (tabs.length > 0 ? tabs : document.errors).map((error) => `${placeAt(error.pos[0])}: ${explain(error, text)}`),
      );
    }
    const marked = markedPassword(document);
    if (marked !== undefined) throw new ConfigError([`${placeAt(marked)}: ${QUOTE_ADVICE}`]);
    keepSpelling(document);
    return {
      data: document.toJS() ?? {},
      repeats: repeatedKeys(document).map(
        ({ value, range }) =>
          `${placeAt(range?.[0] ?? 0)}: the key ${keyName([String(value)])} is repeated; keep one of them`,
      ),
      placeOf: (path) => placeAt(offsetOf(document.contents, path)),
    };
  } catch (error) {
    throw error instanceof ConfigError ? error : new ConfigError([`${file}: ${messageOf(error)}`]);
  }
}

async function readBounded(file: string): Promise<Buffer> {
  const bytes = await buffer(createReadStream(file, { end: MAX_FILE_BYTES })).catch((error: unknown) => {
    throw new ConfigError([`Cannot read the config file ${file}: ${messageOf(error)}`]);
  });
  if (bytes.length > MAX_FILE_BYTES) throw new ConfigError([`${file}: a config file may have at most 1 MiB`]);
  return bytes;
}

/** Text copied from a web page has no-break spaces where YAML needs plain ones. */
function tidied(text: string): string {
  return text.replace(/\r\n?/g, '\n').replace(/^[ \u00a0-]+|:[ \u00a0]+/gm, (gap) => gap.replaceAll('\u00a0', ' '));
}

function parse(text: string, lines: LineCounter): Document {
  const parser = new Parser(lines.addNewLine);
  const tokens: CST.Token[] = [];
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    tokens.push(...parser.next(lexeme));
    // The later steps recurse, so the depth is limited here. The 2 are the document and the innermost scalar.
    if (parser.stack.length > MAX_DEPTH + 2) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  }
  // The library's own search for repeated keys takes time by the square of their number.
  const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: 'silent' });
  const documents = [...composer.compose([...tokens, ...parser.end()], true, text.length)];
  const second = documents.slice(1).find(({ contents }) => !isScalar(contents) || contents.value !== null);
  if (second)
    throw new Error(`a second document starts at line ${lines.linePos(second.range[0]).line}; remove the ---`);
  return documents[0];
}

function explain({ code, message, pos: [offset] }: YAMLError, text: string): string {
  if (code === 'TAB_AS_INDENT') return 'this line is indented with a tab; YAML needs spaces';
  // The parser's message may quote what it could not read.
  const line = text.slice(text.lastIndexOf('\n', offset) + 1, offset + 1);
  if (/password\W|:\/\//i.test(line)) return `this is not valid YAML; ${QUOTE_ADVICE}`;
  return message.replace(/\p{Cc}/gu, ' ').slice(0, 200);
}

/** The offset of a password that starts with *, which YAML takes for an alias, and would quote in its error. */
function markedPassword(document: Document): number | undefined {
  let offset: number | undefined;
  visit(document, {
    Pair(_, { key, value }) {
      if (String(key) === 'password' && isAlias(value) && !value.resolve(document)) offset ??= value.range?.[0];
    },
  });
  return offset;
}

function repeatedKeys(document: Document): Scalar[] {
  const repeated: Scalar[] = [];
  visit(document, {
    Map(_, { items }) {
      const seen = new Set<unknown>();
      for (const key of items.map((pair) => pair.key).filter(isScalar)) {
        if (seen.has(key.value)) repeated.push(key);
        seen.add(key.value);
      }
    },
  });
  return repeated;
}

/** YAML would turn the name `007` into 7 and the size `1.000` into 1. Such values stay text, for their field to parse. */
function keepSpelling(document: Document): void {
  visit(document, {
    Scalar(_, node) {
      if (['number', 'boolean'].includes(typeof node.value) && String(node.value) !== node.source)
        node.value = node.source;
    },
  });
}

function offsetOf(node: unknown, [key, ...rest]: KeyPath, fallback = 0): number {
  if (key === undefined || !isCollection(node)) return fallback;
  // The file may have a single mapping where the schema has a list.
  if (key === 0 && isMap(node)) return offsetOf(node, rest, fallback);
  // If a key is repeated, its last value is the one that was checked.
  const pair = isMap(node) ? node.items.findLast((item) => String(item.key) === key) : undefined;
  const child = pair ? pair.value : node.get(key, true);
  const marker = pair ? pair.key : child;
  return offsetOf(child, rest, (isNode(marker) && marker.range?.[0]) || fallback);
}
