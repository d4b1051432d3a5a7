/** The size of a page in bytes, whatever the host's own page size is. */
export const PAGE_SIZE = 4096;
