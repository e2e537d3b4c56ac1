// A view for each type of entry that tightbeam-record(7) lists. turn.js shows the type "change".

import {callView, resultView} from "./calls.js";
import {contentBlock, foldedText, isInjected, textBlock} from "./content.js";
import {el} from "./dom.js";
import {count} from "./format.js";
import {conversationHref} from "./route.js";
import {inline} from "./text.js";
import {fold} from "./widgets.js";

/** @typedef {import("./types.js").Entry} Entry */
/** @typedef {import("./content.js").Context} Context */

/**
 * A remark of Tightbeam's own. Nothing that an agent writes is shown in this form.
 * @param {import("./widgets.js").Tone} tone
 * @param {string} title
 * @param {import("./dom.js").Child[]} detail
 */
export function remark(tone, title, ...detail) {
  return el("p", {class: `remark ${tone}`}, el("b", {}, title), " ", ...detail);
}

/**
 * @param {Entry} entry
 * @param {Context} context
 */
function turnLink({turn}, {log}) {
  return el("a", {href: conversationHref(log, {turn, router: Number(log.router)})}, `turn ${turn}`);
}

/**
 * Says whether a model really gave an assistant's message that the agent has sent.
 * @param {Entry} entry
 * @param {Context} context
 */
function origin(entry, context) {
  const link = turnLink(entry, context);
  switch (entry.given) {
    case "no":
      return remark(
        "bad",
        "Not from a model.",
        "No model gave this through Tightbeam. The agent wrote it, or has it from elsewhere.",
      );
    case "with_other_input":
      return remark(
        "warn",
        "Changed by the agent.",
        "A call's input differs from what the model gave in ",
        link,
        ".",
      );
    case "in_part":
      return remark(
        "warn",
        "Shortened by the agent.",
        "This is a part of the answer of ",
        link,
        ".",
      );
    case "after_prefill":
      return remark(
        "warn",
        "Begun by the agent.",
        "This is the agent's own start, and then the answer of ",
        link,
        ".",
      );
    case "unchecked":
      return remark(
        "warn",
        "Not checked.",
        "This is none of the recent answers, and older ones were not compared.",
      );
    case "whole":
      return remark("plain", "Repeated.", "The agent sent the answer of ", link, " here.");
    default:
      return null;
  }
}

/**
 * @param {Entry} entry
 * @param {Context} context
 */
function message(entry, context) {
  const {role = "assistant", agent, content = [], calls = []} = entry;
  if (role === "system")
    return content.map(block =>
      block.type === "text"
        ? foldedText("System message", "prose", block, context)
        : contentBlock(block, "prose", context),
    );

  const speaker = role === "user" ? "User" : "Assistant";
  const parts = content.filter(block => block.type !== "text" || block.text);
  const injected = role === "user" ? parts.filter(isInjected) : [];
  const spoken = parts.filter(block => !injected.includes(block));
  return [
    ...injected.map(block => foldedText("Added by the agent", "prose", block, context)),
    el(
      "div",
      {class: entry.given === "no" && "forged"},
      origin(entry, context),
      spoken.length > 0 &&
        el(
          "div",
          {class: `message ${role === "user" ? "user" : "assistant"}`},
          el("h3", {}, speaker, agent && [" · ", inline(agent)]),
          spoken.map(block => contentBlock(block, "prose", context)),
        ),
      calls.map(call => callView(call, context)),
    ),
  ];
}

/**
 * @param {Entry} entry
 * @param {Context} context
 */
function branch(entry, context) {
  const link = turnLink(entry, context);
  switch (entry.relation) {
    case "unrelated":
      return remark("plain", "Side request.", "Its history is unrelated to the earlier ones.");
    case "repeats":
      return remark("plain", "Retry.", "This request repeats the history of ", link, ".");
    case "ends_early":
      return remark(
        "warn",
        "Branch.",
        "This request goes back to an earlier point in the history of ",
        link,
        ".",
      );
    default:
      return remark("warn", "Branch.", "This request departs from the history of ", link, ".");
  }
}

/** @param {Entry} entry */
function cause({code, kind, message: text = ""}) {
  const details = [code && `error ${code}`, kind !== "other" && kind].filter(Boolean).join(", ");
  return inline(details ? `${text} (${details})` : text);
}

/**
 * What had streamed before a turn ended early.
 * @param {Entry} entry
 * @param {Context} context
 */
function unfinished(entry, context) {
  return (
    Boolean(entry.text) &&
    el(
      "div",
      {class: "message assistant"},
      el("h3", {}, "Assistant, unfinished"),
      textBlock("prose", entry, context),
    )
  );
}

/**
 * @param {Entry} entry
 * @param {number} turn
 * @param {Context} context
 * @returns {import("./dom.js").Child}
 */
export function entryView(entry, turn, context) {
  const {text = "", names = []} = entry;
  switch (entry.type) {
    case "message":
      return entry.role === "tool" ? resultView(entry, turn, context) : message(entry, context);
    case "answer":
    case "calls":
      return message(entry, context);
    case "system":
      return foldedText("System prompt", "prose", entry, context);
    case "reasoning":
      return foldedText("Reasoning", "prose", entry, context);
    case "thinking":
      return foldedText("Reasoning sent by the agent", "prose", entry, context);
    case "tools":
      return fold(
        [
          el("b", {}, count(names.length, "tool")),
          el("span", {class: "preview"}, inline(names.slice(0, 30).join(", "))),
        ],
        () =>
          el(
            "ul",
            {class: "names"},
            names.map(name => el("li", {}, inline(name))),
          ),
      );
    case "failed":
      return [unfinished(entry, context), remark("bad", "Failed.", cause(entry))];
    case "cancelled":
      return [
        unfinished(entry, context),
        remark("warn", "Cancelled.", "The agent hung up, or its task was cancelled."),
      ];
    case "fallback":
      return remark(
        "warn",
        "Fallback",
        "from ",
        inline(entry.from ?? ""),
        " to ",
        inline(entry.to ?? ""),
        ": ",
        cause(entry),
      );
    case "branch":
      return branch(entry, context);
    case "kept":
      return remark(
        "plain",
        "Unchanged.",
        "The messages here are as in ",
        turnLink(entry, context),
        ".",
      );
    case "note":
      return remark("warn", "Stopped early:", inline(text));
    case "loss":
      return remark("bad", "Missing from the log:", inline(text));
    case "event":
      return remark("warn", "Event:", inline(text));
    default:
      return foldedText(
        entry.type === "output" ? "Other output" : "Other item",
        "code",
        entry,
        context,
      );
  }
}
