import type { PoolView } from '#client/api';
import { runCommand } from './command.js';
import { byId, fill, html, type Child } from './dom.js';
import { formatBytes, formatCount } from './format.js';
import { bytes, limitBar, note } from './parts.js';
import type { Rest } from './rest.js';
import type { Session } from './session.js';
import { sizeClassChart, type SizeClass } from './size-classes.js';

async function compact(rest: Rest): Promise<string> {
  const { freedBytes } = await rest.post<{ freedBytes: number }>('pool/compact');
  return freedBytes > 0 ? `Freed ${formatBytes(freedBytes)}.` : 'Freed nothing: no gap was large enough to close.';
}

export function offerCompaction(session: Session): void {
  const button = byId('compact');
  button.addEventListener('click', () => void runCommand(session, button, byId('compact-outcome'), compact));
}

function poolDetails({ state, driver, compressor, objects, poolBytes, driverStats }: PoolView['pools'][0]): Child[] {
  const holding = `${formatCount(objects, 'object')} in ${formatBytes(poolBytes)}`;
  if (state === 'draining') return [note(`An older pool, ${driver} with ${compressor}, still has ${holding}.`)];
  if (driver === 'zsmalloc') return sizeClassChart((driverStats.classes ?? []) as SizeClass[]);
  return [note(`${driver} has ${holding}. Size classes are drawn for zsmalloc only.`)];
}

export function showPool({
  poolBytes,
  maxSize,
  peakBytes,
  full,
  shortage,
  acceptThresholdPercent,
  pools,
}: PoolView): void {
  const limit = html('span', { class: 'quiet' }, ` of ${formatBytes(maxSize)}, peak ${formatBytes(peakBytes)}`);
  const refusing = `The pool is full. It takes pages again at ${acceptThresholdPercent}% of its limit.`;
  fill(
    byId('pool-figures'),
    html('div', {}, bytes(poolBytes), limit, limitBar(poolBytes, maxSize)),
    full && html('p', { class: 'notice warn' }, refusing),
    shortage !== null && html('p', { class: 'notice warn' }, `${shortage}.`),
    ...pools.flatMap(poolDetails),
  );
}
