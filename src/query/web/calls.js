// Tool calls and their results. A result is sent a turn later, but is shown beside its call.

import {contentBlock, textBlock} from "./content.js";
import {el} from "./dom.js";
import {members} from "./json.js";
import {inline} from "./text.js";
import {badge, muted} from "./widgets.js";

/** @typedef {import("./content.js").Context} Context */

/**
 * The command line in a member of a call's input, if it is one.
 * @param {[string, unknown]} member
 */
function commandOf([name, value]) {
  if (name !== "command" && name !== "cmd") return null;
  if (typeof value === "string") return value;
  if (!Array.isArray(value) || !value.every(word => typeof word === "string")) return null;
  return value
    .map(word => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(" ");
}

/**
 * Every member is shown, so that none can hide behind a harmless command.
 * @param {import("./types.js").Call} call
 * @param {Context} context
 */
function input(call, context) {
  const all = call.ref ? null : members(call.text ?? "");
  if (!all) return textBlock("code", call, context);
  const commands = all.flatMap(member => commandOf(member) ?? []);
  const others = all.filter(member => commandOf(member) === null);
  return [
    ...commands.map(text => textBlock("code command", {text}, context)),
    others.length > 0 &&
      el(
        "dl",
        {},
        others.map(([name, value]) => [
          el("dt", {}, inline(name)),
          el(
            "dd",
            {},
            textBlock(
              "code",
              {text: typeof value === "string" ? value : JSON.stringify(value)},
              context,
            ),
          ),
        ]),
      ),
    all.length === 0 && muted("No input"),
  ];
}

/**
 * @param {import("./types.js").Call} call
 * @param {Context} context
 */
export function callView(call, context) {
  return el(
    "div",
    {class: "call", "data-call": call.id ?? ""},
    el(
      "div",
      {class: "input"},
      el("h3", {}, "Call ", el("code", {}, inline(call.name ?? ""))),
      input(call, context),
    ),
  );
}

/**
 * @param {import("./types.js").Entry} message
 * @param {number} turn
 * @param {Context} context
 */
export function resultView({call_id: id = "", is_error: isError, content = []}, turn, context) {
  return el(
    "div",
    {class: "result", "data-result": id, "data-turn": turn},
    el(
      "h3",
      {},
      "Result ",
      el("span", {class: "muted"}, `sent in turn ${turn}`),
      isError && badge("bad", "Error"),
    ),
    content.map(block => contentBlock(block, "code", context)),
    content.length === 0 && muted("Empty"),
  );
}

/**
 * Moves each result to the latest call before it that has its id. A result stays in its own turn
 * if that call has one already, as it does when an agent rewrites its history.
 * @param {HTMLElement} turns
 */
export function pairResults(turns) {
  /** @type {Map<string | null, Element>} */
  const waiting = new Map();
  for (const node of turns.querySelectorAll(".call, .result")) {
    if (node.matches(".call")) {
      if (node.getAttribute("data-call")) waiting.set(node.getAttribute("data-call"), node);
      continue;
    }
    const id = node.getAttribute("data-result");
    const call = waiting.get(id);
    waiting.delete(id);
    if (call && call !== node.parentElement) call.append(node);
  }
}
