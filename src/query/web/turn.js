// One turn of a conversation: its figures, its entries and its request.

import * as api from "./api.js";
import {textBlock} from "./content.js";
import {arrange, el, update} from "./dom.js";
import {entryView, remark} from "./entries.js";
import {clock, compact, count, dollars, duration} from "./format.js";
import {indented} from "./json.js";
import {conversationHref} from "./route.js";
import {inline} from "./text.js";
import {badge, facts, fold, muted} from "./widgets.js";

/** @typedef {import("./types.js").Turn} Turn */
/** @typedef {import("./content.js").Context} Context */

/** @param {Turn} turn */
function stateBadge({state, stop_reason: stop}) {
  if (state === "open") return badge("live", "Running");
  if (state === "failed") return badge("bad", "Failed");
  if (state === "cancelled") return badge("warn", "Cancelled");
  if (state === "cut_off") return badge("bad", "Cut off");
  return stop === "max_tokens" && badge("warn", "Token limit reached");
}

/** @param {Turn} turn */
function figures({
  started,
  model,
  provider_model: providerModel,
  usage,
  cost_usd: cost,
  duration_ms: ms,
}) {
  const cached = usage?.cached_input_tokens
    ? ` (${compact(usage.cached_input_tokens)} cached)`
    : "";
  return facts(
    clock(started),
    model &&
      inline(providerModel && providerModel !== model ? `${model} (${providerModel})` : model),
    usage && `${compact(usage.input_tokens)} in${cached}, ${compact(usage.output_tokens)} out`,
    ms !== undefined && duration(ms / 1000),
    cost !== undefined && el("b", {}, dollars(cost)),
  );
}

/** @param {Turn} turn */
function ending({state, omitted_entries: omitted}) {
  return [
    Boolean(omitted) &&
      remark(
        "warn",
        "Too large.",
        `${count(omitted ?? 0, "part")} of this turn cannot be shown here; its request has them.`,
      ),
    state === "open" && el("p", {class: "waiting"}, "Waiting for the answer…"),
    state === "cut_off" && remark("bad", "Cut off.", "The server stopped during this turn."),
  ];
}

/**
 * The request, and what Tightbeam changed in it. Most changes are routine, so they are folded too.
 * @param {Turn} turn
 * @param {Context} context
 */
async function request({turn, entries}, context) {
  const {text, exact} = await api.query("request", {...context.log, turn});
  function save() {
    const url = URL.createObjectURL(new Blob([text], {type: "application/json"}));
    el("a", {href: url, download: `${context.log.conversation}-turn-${turn}.json`}).click();
    URL.revokeObjectURL(url);
  }
  return [
    ...entries
      .filter(entry => entry.type === "change")
      .map(entry => remark("plain", "Changed by Tightbeam:", inline(entry.text ?? ""))),
    muted(
      exact
        ? "The body that the agent sent. "
        : "What the agent added to the history, as lines of the log. ",
      el("button", {class: "more", type: "button", onclick: save}, "Save as a file"),
    ),
    textBlock("code", {text: indented(text)}, {...context, search: null}),
  ];
}

/**
 * A relayed turn logs its calls before the words that led to them. A reader expects them after.
 * @param {import("./types.js").Entry[]} entries
 */
function inReadingOrder(entries) {
  const end = entries.findIndex(entry => entry.type === "answer") + 1;
  const early = entries.slice(0, end).filter(entry => entry.type === "calls");
  if (early.length === 0) return entries;
  const answer = entries[end - 1];
  return [
    ...entries.slice(0, end - 1).filter(entry => entry.type !== "calls"),
    {...answer, calls: []},
    ...early,
    {type: "calls", calls: answer.calls},
    ...entries.slice(end),
  ];
}

export class TurnView {
  /**
   * @param {Turn} turn
   * @param {Context} context
   */
  constructor(turn, context) {
    this.turn = turn;
    this.context = context;
    /** @type {Map<string, HTMLElement[]>} Each entry's element, by the entry's JSON. */
    this.shown = new Map();
    this.header = el("header");
    this.body = el("div");
    this.ending = el("div");
    // The turns of the Rust original all have the number 0, and no request.
    this.element = el(
      "article",
      {class: "turn", tabindex: -1, "data-turn": turn.turn, "data-api": turn.api},
      this.header,
      this.body,
      this.ending,
      turn.turn > 0 &&
        el(
          "footer",
          {},
          fold("Exact request", () => request(this.turn, context)),
        ),
    );
    this.show(turn);
  }

  /**
   * An entry that has not changed keeps its element, and so its folds and its focus.
   * @param {Turn} turn
   */
  show(turn) {
    const {log} = this.context;
    const title =
      turn.turn > 0
        ? el(
            "a",
            {href: conversationHref(log, {turn: turn.turn, router: Number(log.router)})},
            `Turn ${turn.turn}`,
          )
        : "Earlier turn";
    update(this.header, el("h2", {}, title), figures(turn), stateBadge(turn));
    update(this.ending, ending(turn));

    const before = this.shown;
    this.shown = new Map();
    arrange(
      this.body,
      inReadingOrder(turn.entries.filter(entry => entry.type !== "change")).map(entry => {
        const key = JSON.stringify(entry);
        const element =
          before.get(key)?.shift() ?? el("div", {}, entryView(entry, turn.turn, this.context));
        this.shown.set(key, [...(this.shown.get(key) ?? []), element]);
        return element;
      }),
    );
    this.turn = turn;
  }
}
