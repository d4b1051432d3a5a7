/** Among the types of an input: a caller may not leave it out. */
export const REQUIRED = 'required';

/**
 * The public names of a package, each with its types. A name is a path of words, such as
 * `export zswapd Zswap cgroup () zswapMax`. A type is a word such as `number`, or a value in JSON.
 */
export class Surface {
  /** What users hand in: arguments, flags, request bodies. */
  accepts = {};
  /** What users get: results, answers, metrics. */
  gives = {};
  /** Exported types, which users may put on either side. */
  declares = {};

  add(side, name, ...types) {
    this[side][name] = [...new Set([...(this[side][name] ?? []), ...types])].sort();
  }

  /** Adds a JSON answer field by field. With `exact`, the values count and not just their types. */
  addAnswer(name, value, { exact = false } = {}) {
    const type = value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value;
    const hasFields = type === 'array' || type === 'object';
    this.add('gives', name, exact && !hasFields ? JSON.stringify(value) : type);
    for (const [key, field] of hasFields ? Object.entries(value) : []) {
      this.addAnswer(`${name} ${type === 'array' && !exact ? '[]' : key}`, field, { exact });
    }
  }
}

const parentOf = (name) => name.slice(0, name.lastIndexOf(' '));
const isWord = (type) => type.startsWith('"');

function widerThan(type) {
  if (isWord(type)) return 'string';
  if (type === 'integer' || /^-?\d/.test(type)) return 'number';
}

/** An input may come to take more. */
function takesAll(before, now) {
  const isTaken = (type) => [type, widerThan(type), 'unknown'].some((wide) => now.includes(wide));
  return before.every((type) => type === REQUIRED || isTaken(type));
}

/** An output keeps its types, but a list of words, such as the reasons for an error, may grow. */
function givesSame(before, now) {
  const isExpected = (type) => before.includes(type) || (isWord(type) && before.some(isWord));
  return before.every((type) => now.includes(type)) && now.every(isExpected);
}

const RULES = { accepts: takesAll, gives: givesSame, declares: takesAll };

/** One line for each change that could break a program written against `released`. Additions pass. */
export function brokenPromises(released, current) {
  const broken = [];
  for (const [side, isKept] of Object.entries(RULES)) {
    for (const [name, before] of Object.entries(released[side])) {
      const now = current[side][name];
      const isParentGone = parentOf(name) in released[side] && !(parentOf(name) in current[side]);
      if (!now && !isParentGone) broken.push(`${name}: is gone`);
      if (now && !isKept(before, now)) broken.push(`${name}: was ${before.join(' | ')}, is ${now.join(' | ')}`);
    }
  }
  for (const [name, now] of Object.entries(current.accepts)) {
    const hasUsers = Object.keys(RULES).some((side) => parentOf(name) in released[side]);
    const wasRequired = released.accepts[name]?.includes(REQUIRED);
    if (hasUsers && now.includes(REQUIRED) && !wasRequired) broken.push(`${name}: is now required`);
  }
  return broken;
}
