export const MAX_DEPTH = 16;

export type KeyPath = readonly (string | number)[];

/** One thing that is wrong. `message` follows the key's name. */
export interface Mistake {
  readonly path: KeyPath;
  readonly message: string;
}

/** Text that was typed in the wrong place may still hold a key, or a password in a URL or after `password:`. */
export function withoutCredentials(text: string): string {
  return text.replace(/(:\/\/(?=.*[@:?])|password[:=]).+/is, '$1(hidden)').replace(/[\da-f]{48,}/gi, '(hidden)');
}

/** As in `devices[0].size`. A key that is not a plain word is quoted, so that it cannot forge lines of a log. */
export function keyName(path: KeyPath): string {
  const part = (key: string | number): string => {
    if (typeof key === 'number') return `[${key}]`;
    const shown = withoutCredentials(key);
    return `.${/^[\w.-]{1,80}$/.test(shown) ? shown : JSON.stringify(shown.slice(0, 80))}`;
  };
  return path.map(part).join('').replace(/^\./, '') || 'The top level';
}
