import { isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';

/** Reads a file that is not plain UTF-8. UTF-16 shows by its byte-order mark or by its zeros. */
export function decodeText(bytes: Buffer): string {
  const start = bytes.subarray(0, 4).toString('hex');
  if (/^(?:fffe0000|0000feff)/.test(start)) return iconv.decode(bytes, 'utf-32');
  if (/^(?:fffe|feff|00|..00)/.test(start)) return iconv.decode(bytes, 'utf-16');
  return bytes.toString('latin1').split('\n').map(decodeLine).join('\n');
}

/** A line at a time, so that a comment added in Windows-1252 does not garble a path in UTF-8. */
function decodeLine(latin1: string, index: number): string {
  const bytes = Buffer.from(latin1, 'latin1');
  if (isUtf8(bytes)) return iconv.decode(bytes, 'utf-8');
  if (/[\xc2\xc3][\x80-\xbf]/.test(latin1))
    throw new Error(`line ${index + 1} mixes encodings; save the file as UTF-8`);
  return iconv.decode(bytes, 'windows-1252');
}
