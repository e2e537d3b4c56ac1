// The page that lists conversations, or the matches of a search.

import * as api from "./api.js";
import {el, fill, update} from "./dom.js";
import {filterForm, isSearch} from "./filters.js";
import {ago, count, dollars} from "./format.js";
import {patternOf} from "./match.js";
import {poll} from "./poll.js";
import {conversationHref, href, setTitle} from "./route.js";
import {inline, marked} from "./text.js";
import {badge, emptyState, facts, notice} from "./widgets.js";

/** @typedef {import("./filters.js").Filters} Filters */

const RETRY_SECONDS = 2;

/** @type {Record<string, string>} */
const KINDS = {user: "User", assistant: "Assistant", call: "Call", result: "Result"};

/** @param {import("./types.js").Summary} summary */
function summaryRow(summary) {
  const {
    client,
    conversation,
    first_words: words,
    turns,
    failed_turns: failed,
    cost_usd: cost,
    model,
  } = summary;
  return el(
    "a",
    {href: conversationHref(summary)},
    el("span", {class: "title"}, inline(words || conversation)),
    el("span", {class: "number"}, cost > 0 && dollars(cost)),
    facts(
      client,
      conversation,
      model && inline(model),
      count(turns, "turn"),
      failed > 0 && badge("bad", `${failed} failed`),
    ),
    el("span", {class: "number muted"}, ago(summary.last_used)),
  );
}

/**
 * @param {import("./types.js").Match} match
 * @param {string} q
 * @param {RegExp | null} search
 */
function matchRow(match, q, search) {
  const {client, conversation, turn, place, kind, tool, snippet} = match;
  return el(
    "a",
    {href: conversationHref(match, place ? {place, q} : {turn, q})},
    el(
      "span",
      {class: tool === null ? "snippet" : "snippet code"},
      el("bdi", {class: "text"}, marked(snippet, search)),
    ),
    el("span", {class: "number"}, badge(kind === "call" ? "good" : "plain", KINDS[kind] ?? kind)),
    facts(client, conversation, `turn ${turn}`, tool && inline(tool)),
    el("span", {class: "number muted"}, ago(match.time)),
  );
}

/** @param {Filters} filters */
async function load(filters) {
  const {q = "", tool = "", client, since, model, failed, after} = filters;
  const given = (/** @type {object} */ body) =>
    Object.fromEntries(Object.entries(body).filter(([, value]) => value));
  if (isSearch(filters)) {
    const list = await api.query(
      "search",
      given({text: q.trim(), tool: tool.trim(), client, since, after}),
    );
    const search = patternOf(q);
    return {...list, rows: list.matches.map(match => matchRow(match, q, search))};
  }
  const list = await api.query(
    "conversations",
    given({client, since, model, failed: Boolean(failed), after}),
  );
  return {...list, rows: list.conversations.map(summaryRow)};
}

/** @param {Filters} filters */
function nothing(filters) {
  const showAll = el("a", {href: href(["conversations"])}, "show all conversations");
  if (isSearch(filters))
    return emptyState(
      "Nothing matches",
      "A search finds whole words, in the order in which you type them. Try fewer words or filters, or ",
      showAll,
      ".",
    );
  if (Object.values(filters).some(Boolean))
    return emptyState("No conversation fits these filters", "Change them, or ", showAll, ".");
  return emptyState(
    "No conversations yet",
    "One appears here with its first turn. Try ",
    el("code", {}, "tightbeam chat hello"),
    ", or run your agent with ",
    el("code", {}, "tightbeam exec"),
    ".",
  );
}

/** @param {import("./route.js").Visit} visit */
export function showConversations({root, params, signal}) {
  const results = el("div");
  const announcement = el("span", {class: "muted", role: "status"});
  let listing = new AbortController();
  signal.addEventListener("abort", () => listing.abort());

  /** @param {Filters} filters */
  function list(filters) {
    listing.abort();
    fill(announcement);
    const own = (listing = new AbortController());
    setTitle(isSearch(filters) ? "Search" : "Conversations");
    poll(results, own.signal, RETRY_SECONDS, async () => {
      const {rows, next, complete, note} = await load(filters);
      if (own.signal.aborted) return;
      update(
        announcement,
        `${count(rows.length, isSearch(filters) ? "result" : "conversation")}${next ? ", and more" : ""}`,
      );
      update(
        results,
        el("div", {}, !complete && notice("warn", api.describe(note))),
        rows.length > 0
          ? el(
              "ul",
              {class: "card rows"},
              rows.map(row => el("li", {}, row)),
            )
          : complete && nothing(filters),
        el(
          "p",
          {class: "paging"},
          filters.after &&
            el("a", {href: href(["conversations"], {...filters, after: null})}, "Newest"),
          next && el("a", {href: href(["conversations"], {...filters, after: next})}, "Older"),
        ),
      );
      // A whole list is left alone, so that its rows do not move while someone picks one.
      if (complete && rows.length > 0) own.abort();
    });
  }

  const initial = Object.fromEntries(params);
  const form = filterForm(initial, signal, filters => {
    history.replaceState(null, "", href(["conversations"], filters));
    list(filters);
  });
  fill(
    root,
    el("div", {class: "heading"}, el("h1", {}, "Conversations"), announcement),
    form,
    results,
  );
  list(initial);
}
