// The form that asks for the console's token.

import {hasStatus, signIn} from "./api.js";
import {el, fill} from "./dom.js";
import {setTitle} from "./route.js";
import {errorNotice, muted, notice} from "./widgets.js";

/**
 * Leaves the address as it is, so that a shared link still leads to its place afterwards.
 * @param {HTMLElement} root
 * @param {{token: string | null, hasExpired: boolean}} state A token from a link is tried at once.
 * @param {() => void} onSignedIn
 */
export function showSignIn(root, {token, hasExpired}, onSignedIn) {
  const input = el("input", {type: "password", id: "token", required: true, autocomplete: "off"});
  const message = el(
    "div",
    {},
    hasExpired && notice("warn", "Your session has ended. Sign in again to go on."),
  );

  /** @param {string} candidate */
  async function attempt(candidate) {
    try {
      await signIn(candidate.trim());
      onSignedIn();
    } catch (error) {
      fill(
        message,
        hasStatus(error, 401)
          ? notice("bad", "That is not the console's token. An agent's token does not work here.")
          : errorNotice(error),
      );
      input.select();
    }
  }

  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    attempt(input.value);
  }

  setTitle("Sign in");
  fill(
    root,
    el(
      "form",
      {class: "card sign-in", onsubmit},
      el("h1", {}, "Sign in"),
      message,
      el("label", {for: "token"}, "The console's token"),
      input,
      el("button", {class: "primary"}, "Sign in"),
      muted(
        "The token is in the file that the setting ",
        el("code", {}, "console.token_file"),
        " names. If you started Tightbeam with ",
        el("code", {}, "./auto/run"),
        ", open the link that it printed.",
      ),
    ),
  );
  input.focus();
  if (token) attempt(token);
}
