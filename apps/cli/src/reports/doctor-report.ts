import type { DoctorView } from '#client';
import { table } from '../terminal/output.js';

/** Text is not broken into lines narrower than this. */
const MIN_WIDTH = 30;

export function findingCount({ checks }: DoctorView): number {
  return checks.reduce((sum, { findings, omittedFindings }) => sum + findings.length + omittedFindings, 0);
}

/** @param columns the width of the terminal, if there is one */
export function doctorLines({ checks }: DoctorView, columns = Infinity): string[] {
  const rows = checks.flatMap(({ title, summary, findings, omittedFindings }) => {
    if (summary !== null) return [['ok', title, summary]];
    const more = omittedFindings > 0 ? [['', '', `And ${omittedFindings} more`]] : [];
    const pairs = findings.flatMap(({ severity, problem, remedy }) => [
      [severity.toUpperCase(), title, problem],
      ['', '  remedy', remedy],
    ]);
    return [...pairs, ...more];
  });
  const indent = table(rows.map(([status, title]) => [status, title, '|']))[0].indexOf('|');
  const width = Math.max(MIN_WIDTH, columns - indent);
  return table(
    rows.flatMap(([status, title, text]) =>
      wrapped(text, width).map((line, index) => (index === 0 ? [status, title, line] : ['', '', line])),
    ),
  );
}

/** A command stays on one line, so that it can be copied. */
function wrapped(text: string, width: number): string[] {
  const lines: string[] = [];
  for (const word of text.match(/(?:`[^`]*`|\S)+/g) ?? []) {
    const last = lines.at(-1);
    if (last === undefined || last.length + 1 + word.length > width) lines.push(word);
    else lines[lines.length - 1] = `${last} ${word}`;
  }
  return lines;
}
