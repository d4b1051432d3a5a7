// What a process tells the one that replaces it, through a variable.

export const HANDOVER_VARIABLE = 'ZSWAPD_AFTER_RESTART';

/** `stop`: a signal came after the pages were left in shared memory, so the new process must save them and stop. */
export type Handover = 'serve' | 'stop';

/** `undefined` in a process that was started afresh. */
export const handover = process.env[HANDOVER_VARIABLE] as Handover | undefined;
