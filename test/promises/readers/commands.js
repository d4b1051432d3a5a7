// The commands with their arguments and flags, read from the help.
import { REQUIRED } from '../surface.js';

/** The rows under the headings that match, each as its term and its description. */
function rowsOf(help, heading) {
  const sections = help.split('\n\n').filter((section) => heading.test(section.split('\n')[0]));
  const rows = sections.flatMap((section) => section.split(/\n(?= {2}\S)/).slice(1));
  return rows.map((row) => row.trim().split(/\s{2,}/)).map(([term, ...rest]) => [term, rest.join(' ')]);
}

/** `<size>` takes a size, `<on|off>` one of two words, and `[seconds]` may also stand alone. */
function typesOf(placeholder, description) {
  if (!placeholder) return ['switch'];
  const [inner, choices] = [placeholder.slice(1, -1), /choices: ("[^"]*"(, "[^"]*")*)/.exec(description)?.[1]];
  const values = choices?.split(', ') ?? (inner.includes('|') ? inner.split('|').map((word) => `"${word}"`) : [inner]);
  return placeholder.startsWith('[') ? ['switch', ...values] : values;
}

function readArguments(surface, name, placeholders) {
  surface.add('accepts', name, 'command');
  for (const [index, placeholder] of placeholders.filter((word) => !/^\[(options|command)]$/.test(word)).entries()) {
    surface.add('accepts', `${name} (${index})`, placeholder.slice(1, -1));
    if (placeholder.startsWith('<')) surface.add('accepts', `${name} (${index})`, REQUIRED);
  }
}

export function readHelp(surface, name, help) {
  for (const [term, description] of rowsOf(help, /^Options:$/)) {
    const types = typesOf(/[<[].*/.exec(term)?.[0], description);
    for (const flag of term.match(/(?<=^|, )-[\w-]+/g)) surface.add('accepts', `${name} ${flag}`, ...types);
  }
  const commands = rowsOf(help, /^(?!.*(Options|Arguments|Examples|Exit codes):).*:$/).map(([term]) => term.split(' '));
  for (const [names, ...placeholders] of commands) {
    for (const command of names.split('|')) readArguments(surface, `${name} ${command}`, placeholders);
  }
  return commands;
}

export async function readCommands(built, surface, words = []) {
  const help = await built.output([...words.slice(0, -1), 'help', ...words.slice(-1)]);
  for (const [names, firstPlaceholder] of readHelp(surface, ['command zswapd', ...words].join(' '), help)) {
    const hasMore = firstPlaceholder === '[options]' || (words.length === 0 && !firstPlaceholder);
    if (hasMore) await readCommands(built, surface, [...words, names.split('|')[0]]);
  }
}
