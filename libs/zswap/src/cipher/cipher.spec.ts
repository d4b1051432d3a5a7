import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { afterAll, describe, expect, it } from '@jest/globals';
import { readKeyFile } from './key-file.js';
import { Key } from './key.js';
import { RecordCipher } from './record-cipher.js';

const DIGITS = '0123456789abcdef'.repeat(4);
const key = new Key(Buffer.from(DIGITS, 'hex'));
const page = Buffer.from('the same bytes each time');

describe('records', () => {
  it('never share a salt and a serial, in one process or between its copies, and a salt serves only so many', () => {
    const ciphers = [0, 1, 2].map(() => new RecordCipher(key, 'a', 100));
    const records = ciphers.flatMap((cipher) => Array.from({ length: 300 }, () => cipher.encrypt(7, page)));
    const distinct = (of: (record: (typeof records)[0]) => string) => new Set(records.map(of)).size;
    expect(distinct(({ data }) => Buffer.from(data).toString('hex', 0, 16))).toBe(9);
    expect(distinct(({ serial }) => JSON.stringify(serial))).toBe(900);
    expect(distinct(({ data }) => Buffer.from(data).toString('hex', 16, 24))).toBe(900);
  });

  it('decrypt under more salts than keys are kept', () => {
    const [writer, reader] = [new RecordCipher(key, 'a', 1), new RecordCipher(key, 'a')];
    const records = Array.from({ length: 600 }, (_, slot) => writer.encrypt(slot, page));
    expect(records.filter(({ data, serial }, slot) => !page.equals(reader.decrypt(slot, serial, data)))).toEqual([]);
  });

  it('decrypt only whole, with their own key, device, slot and serial', () => {
    const cipher = new RecordCipher(key, 'a');
    const slot = 2 ** 32 - 2;
    const [older, { data, serial }] = [cipher.encrypt(slot, page), cipher.encrypt(slot, page)];
    expect(page.equals(cipher.decrypt(slot, serial, data))).toBe(true);
    const wrong = [
      new RecordCipher(new Key(Buffer.alloc(32)), 'a').decrypt(slot, serial, data),
      new RecordCipher(key, 'b').decrypt(slot, serial, data),
      cipher.decrypt(slot - 2 ** 31, serial, data),
      cipher.decrypt(slot, serial, older.data),
      ...Array.from(data, (_, length) => cipher.decrypt(slot, serial, data.subarray(0, length))),
      ...Array.from(data, (byte, at) => cipher.decrypt(slot, serial, Uint8Array.from(data).fill(byte ^ 1, at, at + 1))),
    ];
    expect(wrong.filter(Boolean)).toEqual([]);
  });
});

describe('a key', () => {
  const folder = mkdtempSync(join(tmpdir(), 'zswapd-key-'));
  const path = join(folder, 'key');
  const complaintOf = (file: string) => {
    try {
      return void readKeyFile(file);
    } catch (error) {
      return inspect(error);
    }
  };
  afterAll(() => rmSync(folder, { recursive: true }));

  it.each([DIGITS, `${DIGITS}\n`, `\ufeff ${DIGITS.toUpperCase()}\r\n`])('is read from %j', (text) => {
    writeFileSync(path, text);
    expect(readKeyFile(path).toString('hex')).toBe(DIGITS);
  });

  it.each([
    ['', /has 0 characters/],
    [DIGITS.slice(1), /has 63 characters/],
    [`${DIGITS.slice(1)}g`, /has other characters too/],
    [`${DIGITS}\n${DIGITS}`, /has 129 characters/],
    [DIGITS.repeat(100), /not a small file/],
  ])('is not quoted from a malformed file (%#)', (text, complaint) => {
    writeFileSync(path, text);
    expect(complaintOf(path)).toMatch(complaint);
    expect(complaintOf(path)).not.toContain('456789');
  });

  it('is not quoted where it stands for its path, and a folder is no key file', () => {
    expect(complaintOf(join(folder, DIGITS))).toMatch(/\(hidden\) does not exist/);
    expect(complaintOf(join(folder, DIGITS))).not.toContain('456789');
    mkdirSync(join(folder, 'sub'));
    expect(complaintOf(join(folder, 'sub'))).toMatch(/not a small file/);
  });

  it('does not show when it is printed', () => {
    expect(inspect(key, { showHidden: true, depth: 9 }) + JSON.stringify(key)).not.toMatch(/456789|01 23 45|1,35,69/);
  });
});
