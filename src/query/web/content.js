// The texts, images and files of a conversation. What a page leaves out is fetched on demand.

import * as api from "./api.js";
import {el, fill} from "./dom.js";
import {size} from "./format.js";
import {inline, marked} from "./text.js";
import {errorNotice, fold} from "./widgets.js";

/** @typedef {import("./types.js").Text} Text */
/** @typedef {import("./types.js").Block} Block */

/**
 * @typedef {object} Context
 * @property {import("./types.js").LogName} log
 * @property {RegExp | null} search What to mark, in the turn that a search has led to.
 * @property {AbortSignal} signal
 */

const CLIP_CHARACTERS = 2500;
const CLIP_LINES = 16;
const PREVIEW_CHARACTERS = 160;

// What Claude Code, Codex, Gemini CLI and opencode put into a user's message of their own accord.
const INJECTED =
  /^\s*(?:# AGENTS\.md instructions.*\s*)?<(system-reminder|environment_context|user_instructions|session_context|INSTRUCTIONS)>/;

/**
 * A long text shows its start, and a button for the rest. A command is not clipped, and neither
 * is a text whose rest may have the match.
 * @param {"prose" | "code" | "code command"} style
 * @param {Text} source
 * @param {Context} context
 */
export function textBlock(style, {text = "", bytes, ref}, {log, search}) {
  const shown = el("div", {class: "text"});
  const block = el("div", {class: style}, shown);
  const start = text.slice(0, CLIP_CHARACTERS).split("\n", CLIP_LINES).join("\n");
  if (
    !ref &&
    (style === "code command" || text.length - start.length < 200 || search?.test(text))
  ) {
    fill(shown, marked(text, search));
    return block;
  }

  const label = `Show all ${size(bytes ?? new Blob([text]).size)}`;
  const problem = el("div");
  const button = el("button", {class: "more", type: "button", onclick: () => showAll()}, label);
  async function showAll(onlyIfItMatches = false) {
    try {
      const whole = ref ? ((await api.query("content", {...log, ref})).text ?? "") : text;
      if (onlyIfItMatches && !search?.test(whole)) return;
      fill(shown, marked(whole, search));
      block.tabIndex = -1;
      if (document.activeElement === button) block.focus({preventScroll: true});
      block.replaceChildren(shown);
      block.dispatchEvent(new Event("expand", {bubbles: true}));
    } catch (error) {
      fill(problem, errorNotice(error));
    }
  }
  fill(shown, marked(start, search));
  block.append(button, problem);
  if (ref && search) showAll(true);
  return block;
}

/**
 * A text that is folded under a title and its first words.
 * @param {string} title
 * @param {"prose" | "code"} style
 * @param {Text} source
 * @param {Context} context
 */
export function foldedText(title, style, source, context) {
  const text = source.text ?? "";
  const words = text.replace(INJECTED, "").trimStart().slice(0, PREVIEW_CHARACTERS);
  const summary = [el("b", {}, title), el("span", {class: "preview"}, inline(words))];
  const details = fold(summary, () => textBlock(style, source, context));
  details.open = Boolean(context.search?.test(text));
  return details;
}

/**
 * Whether the whole of a block is a coding agent's own addition. A cut one may have more after it.
 * @param {Block} block
 */
export function isInjected({type, text = "", ref}) {
  const tag = type === "text" && text.match(INJECTED)?.[1];
  if (!tag) return false;
  const end = text.indexOf(`</${tag}>`);
  return end < 0 ? Boolean(ref) : text.slice(end).trimEnd() === `</${tag}>`;
}

/**
 * Loading all that a page leaves out at once would use up the server's connections.
 * @param {Element} element
 * @param {() => unknown} load
 */
export function whenNearView(element, load) {
  const observer = new IntersectionObserver(
    changes => {
      if (!changes.some(change => change.isIntersecting)) return;
      observer.disconnect();
      load();
    },
    {rootMargin: "600px"},
  );
  observer.observe(element);
}

/**
 * @param {Block} block
 * @param {Context} context
 */
function image({ref, media_type: type = "", bytes = 0}, {log, signal}) {
  const caption = el("figcaption", {}, "Image, ", inline(type), `, ${size(bytes)}`);
  const figure = el("figure", {}, caption);
  async function load() {
    const url = URL.createObjectURL(await api.image({...log, ref}));
    signal.addEventListener("abort", () => URL.revokeObjectURL(url));
    const picture = el("img", {src: url, alt: "An image in the conversation"});
    await picture.decode();
    figure.prepend(picture);
  }
  whenNearView(figure, () =>
    load().catch(error => caption.append(". It cannot be shown. ", inline(api.describe(error)))),
  );
  return figure;
}

/**
 * @param {Block} block
 * @param {"prose" | "code"} style That of a text.
 * @param {Context} context
 */
export function contentBlock(block, style, context) {
  switch (block.type) {
    case "text":
      return textBlock(style, block, context);
    case "image":
      return image(block, context);
    case "pdf":
      return el(
        "p",
        {class: "file"},
        "PDF ",
        inline(block.name ?? ""),
        ` (${size(block.bytes ?? 0)})`,
      );
    default:
      return foldedText("Other content", "code", block, context);
  }
}
