// The token outlives a reload, but not the tab. A browser that forbids storage throws, and is asked again each time.
const KEY = 'zswapd-token';

export function keptToken(): string | undefined {
  try {
    return sessionStorage.getItem(KEY) ?? undefined;
  } catch {
    return undefined;
  }
}

export function keepToken(token: string | undefined): void {
  try {
    if (token === undefined) sessionStorage.removeItem(KEY);
    else sessionStorage.setItem(KEY, token);
  } catch {
    // The session has its own copy.
  }
}
