// Tool calls and their results. A result is sent a turn later, but is shown beside its call.

import * as api from "./api.js";
import {contentBlock, textBlock, whenNearView} from "./content.js";
import {el, fill} from "./dom.js";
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

const FETCHED_INPUT_BYTES = 1 << 20;

/**
 * A page holds only the start of a long input, which is no JSON. That start is shown until the rest
 * has come, and stays, with its button, if the input is too long or cannot be fetched.
 * @param {import("./types.js").Call} call
 * @param {Context} context
 */
function cutInput(call, context) {
  const block = el("div", {}, textBlock("code", call, context));
  if ((call.bytes ?? 0) > FETCHED_INPUT_BYTES) return block;
  whenNearView(block, async () => {
    const whole = await api.query("content", {...context.log, ref: call.ref}).catch(() => null);
    if (whole) fill(block, input({...call, text: whole.text, ref: undefined}, context));
  });
  return block;
}

/**
 * Every member is shown, so that none can hide behind a harmless command.
 * @param {import("./types.js").Call} call
 * @param {Context} context
 * @returns {Parameters<typeof fill>[1]}
 */
function input(call, context) {
  if (call.ref) return cutInput(call, context);
  const all = members(call.text ?? "");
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
    {class: "result", "data-result": id},
    el(
      "h3",
      {},
      "Result ",
      turn > 0 && el("span", {class: "muted"}, `sent in turn ${turn}`),
      isError && badge("bad", "Error"),
    ),
    content.map(block => contentBlock(block, "code", context)),
    content.length === 0 && muted("Empty"),
  );
}

/**
 * Moves each result to the latest call before it that has its id. Gemini's calls may have no id, so
 * there the results belong to the latest turn's calls in order. A result stays in its own turn if
 * its call has one already, as it does when an agent rewrites its history.
 * @param {HTMLElement} turns
 */
export function pairResults(turns) {
  /** @type {Map<string | null, Element>} */
  const byId = new Map();
  /** @type {Element[]} */
  let inOrder = [];
  for (const node of turns.querySelectorAll(".call, .result")) {
    if (node.matches(".call")) {
      if (node.getAttribute("data-call")) byId.set(node.getAttribute("data-call"), node);
      inOrder = inOrder.filter(call => call.closest(".turn") === node.closest(".turn"));
      if (node.closest("[data-api^=gemini]")) inOrder.push(node);
      continue;
    }
    const call = byId.get(node.getAttribute("data-result")) ?? inOrder[0];
    if (!call) continue;
    byId.delete(call.getAttribute("data-call"));
    inOrder = inOrder.filter(other => other !== call);
    if (call !== node.parentElement) call.append(node);
  }
}
