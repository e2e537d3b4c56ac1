// Calls the routes of tightbeam-console(7), and keeps the session.

// All tabs of this origin share the session, so that a link can be opened in a new one.
const SESSION_KEY = "tightbeam-session";
const TIMEOUT_MS = 70000; // A little over the server's own limit.

export class ApiError extends Error {
  /**
   * @param {number} status 0 if no answer came.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {unknown} error
 * @param {number} status
 */
export function hasStatus(error, status) {
  return error instanceof ApiError && error.status === status;
}

/**
 * The error's cause and remedy, as a sentence.
 * @param {unknown} error
 */
export function describe(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text
    .replace(/^\p{Ll}+ /u, word => word[0].toUpperCase() + word.slice(1))
    .replace(/\.?$/, ".");
}

export function hasSession() {
  return localStorage.getItem(SESSION_KEY) !== null;
}

/**
 * A session that the server refuses is dropped, and the window gets the event "sessionend".
 * @param {string} method
 * @param {string} route
 * @param {object} [body]
 */
async function send(method, route, body) {
  const session = localStorage.getItem(SESSION_KEY);
  const headers = new Headers(body && {"Content-Type": "application/json"});
  if (session) headers.set("Authorization", `Bearer ${session}`);
  const timeout = new AbortController();
  const timer = setTimeout(() => timeout.abort(), TIMEOUT_MS);
  const options = {method, headers, body: JSON.stringify(body), signal: timeout.signal};
  const response = await fetch(`api/${route}`, options)
    .catch(() => {
      throw new ApiError(
        0,
        "Tightbeam does not answer. Check that it runs, and that any tunnel to it is open",
      );
    })
    .finally(() => clearTimeout(timer));
  if (response.ok) return response;

  if (
    response.status === 401 &&
    route !== "session" &&
    session === localStorage.getItem(SESSION_KEY)
  ) {
    localStorage.removeItem(SESSION_KEY);
    dispatchEvent(new Event("sessionend"));
  }
  // A proxy's own error is not JSON.
  const answer = await response
    .json()
    .catch(() => ({error: `The answer was HTTP ${response.status}`}));
  throw new ApiError(response.status, answer.error);
}

/** @param {string} token */
export async function signIn(token) {
  const {session} = await (await send("POST", "session", {token})).json();
  localStorage.setItem(SESSION_KEY, session);
}

/** The browser forgets the session even if the server cannot be told. */
export async function signOut() {
  await send("DELETE", "session").catch(() => null);
  localStorage.removeItem(SESSION_KEY);
}

/** @returns {Promise<import("./types.js").Status>} */
export async function status() {
  return (await send("GET", "status")).json();
}

/**
 * @param {string} client
 * @param {boolean} paused
 */
export async function setPaused(client, paused) {
  await send("POST", paused ? "pause" : "resume", {client});
}

/**
 * @template {keyof import("./types.js").Answers} Name
 * @param {Name} name
 * @param {object} body
 * @returns {Promise<import("./types.js").Answers[Name]>}
 */
export async function query(name, body) {
  return (await send("POST", `query/${name}`, body)).json();
}

/** @param {object} place */
export async function image(place) {
  return (await send("POST", "image", place)).blob();
}
