// The page's place is the fragment of its address, such as "#/conversations/ci/build-7?turn=3".

/** @typedef {{path: string[], params: URLSearchParams}} Route */
/** @typedef {Record<string, string | number | null | undefined>} Params */

/**
 * What a page gets. `signal` aborts when the reader leaves the page.
 * @typedef {Route & {root: HTMLElement, signal: AbortSignal}} Visit
 */

/**
 * The names of clients and conversations have no character that an address escapes.
 * @returns {Route}
 */
export function currentRoute() {
  const [path, ...query] = location.hash.slice(1).split("?");
  return {path: path.split("/").filter(Boolean), params: new URLSearchParams(query.join("?"))};
}

/**
 * Every link is made here, so none can lead away from the page. Empty parameters are left out.
 * @param {string[]} path
 * @param {Params} params
 */
export function href(path, params = {}) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(params)) {
    if (value) query.set(name, String(value));
  }
  return `#/${path.map(encodeURIComponent).join("/")}${String(query) && `?${query}`}`;
}

/**
 * @param {{client: string, conversation: string}} name
 * @param {Params} params
 */
export function conversationHref({client, conversation}, params = {}) {
  return href(["conversations", client, conversation], params);
}

/** Returns the token of an address that ends in "#token=...", and takes it out of the address. */
export function takeToken() {
  const token = location.hash.match(/^#token=(.*)/)?.[1];
  if (token === undefined) return null;
  history.replaceState(null, "", href([]));
  // A "+" in a token is no space, and a lone "%" is no error.
  return new URLSearchParams(`token=${token.replace(/[+&]/g, encodeURIComponent)}`).get("token");
}

/** @param {string} title */
export function setTitle(title) {
  document.title = `${title} · Tightbeam`;
}
