// The cache has these constants too, but importing it would make every client load native code.
export const PAGE_BYTES = 4096;
export const FOLIO_PAGES = 512;

export interface Folio {
  readonly index: number;
  readonly count: number;
}

/** Splits a run of slots into what one request can carry. */
export function* foliosOf(firstIndex: number, pageCount: number): Generator<Folio> {
  for (let done = 0; done < pageCount; done += FOLIO_PAGES) {
    yield { index: firstIndex + done, count: Math.min(FOLIO_PAGES, pageCount - done) };
  }
}
