// Shows the page that the address names, or the form to sign in.

import {hasSession, signOut} from "./api.js";
import {showClients} from "./clients.js";
import {showConversation} from "./conversation.js";
import {showConversations} from "./conversations.js";
import {el, fill, find} from "./dom.js";
import {showOverview} from "./overview.js";
import {currentRoute, href, setTitle, takeToken} from "./route.js";
import {showSignIn} from "./sign_in.js";
import {emptyState} from "./widgets.js";

const main = find("#main");
let leaving = new AbortController();

/** @param {import("./route.js").Visit} visit */
function showUnknown({root}) {
  setTitle("No such page");
  fill(
    root,
    emptyState(
      "No such page",
      "Check the link, or go to the ",
      el("a", {href: href([])}, "overview"),
      ".",
    ),
  );
}

/** @param {string[]} path */
function pageAt([section, ...rest]) {
  if (!section) return showOverview;
  if (section === "clients" && rest.length === 0) return showClients;
  if (section === "conversations" && rest.length === 0) return showConversations;
  if (section === "conversations" && rest.length === 2) return showConversation;
  return showUnknown;
}

function show(hasExpired = false) {
  leaving.abort();
  leaving = new AbortController();
  // Each visit has its own root, so an answer that comes late cannot change the next page.
  const root = el("div");
  fill(main, root);
  scrollTo(0, 0);

  const token = takeToken();
  const isSignedIn = hasSession() && !token;
  find("nav").hidden = find("#sign-out").hidden = !isSignedIn;
  if (!isSignedIn) {
    showSignIn(root, {token, hasExpired}, show);
    return;
  }
  const route = currentRoute();
  for (const link of find("nav").querySelectorAll("a")) {
    link.setAttribute(
      "aria-current",
      link.dataset.section === (route.path[0] ?? "overview") ? "page" : "false",
    );
  }
  pageAt(route.path)({...route, root, signal: leaving.signal});
}

/** @param {KeyboardEvent} event */
function searchOnSlash(event) {
  const isTyping = event.target instanceof HTMLInputElement;
  if (event.key !== "/" || event.ctrlKey || event.metaKey || isTyping || !hasSession()) return;
  event.preventDefault();
  if (!document.getElementById("search")) {
    history.pushState(null, "", href(["conversations"]));
    show();
  }
  find("#search").focus();
}

find("#skip").onclick = event => {
  event.preventDefault(); // Following it would replace the route.
  main.focus();
};
find("#sign-out").onclick = () => signOut().then(() => show());
addEventListener("keydown", searchOnSlash);
addEventListener("sessionend", () => show(true));
addEventListener("storage", () => show()); // Another tab has signed in or out.
addEventListener("hashchange", () => {
  main.focus();
  show();
});
show();
