import type { DoctorView, Finding } from '#client/api';
import { byId, fill, html, type Child } from './dom.js';
import { formatNumber } from './format.js';
import { badge, note } from './parts.js';

/** The daemon puts commands between backticks. */
function withCommands(text: string): Child[] {
  return text.split('`').map((part, index) => (index % 2 === 1 ? html('code', {}, part) : part));
}

function sentence(text: string): string {
  return /[.?]$/.test(text) ? text : `${text}.`;
}

function item(title: string, { severity, problem, remedy }: Finding): HTMLElement {
  return html(
    'li',
    {},
    html('h3', {}, title, ' ', badge(severity === 'error' ? 'bad' : 'warn', severity)),
    html('div', {}, html('p', {}, sentence(problem)), note(...withCommands(sentence(remedy)))),
  );
}

/** A daemon with no finding shows no panel. */
export function showFindings({ status, checks }: DoctorView): void {
  byId('findings').hidden = status === 'ok';
  const worstFirst = ['error', 'warning'].flatMap((worst) => checks.filter((check) => check.status === worst));
  const items = worstFirst.flatMap(({ title, findings, omittedFindings }): Child[] => [
    ...findings.map((finding) => item(title, finding)),
    omittedFindings > 0 && html('li', {}, html('h3', {}, title), note(`And ${formatNumber(omittedFindings)} more.`)),
  ]);
  fill(byId('finding-list'), ...items);
}
