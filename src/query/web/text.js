// Shows text that an agent wrote, so that what the reader sees is what the log has.

import {el} from "./dom.js";

// Characters that show as nothing or as a plain space, move the cursor, or reorder their
// neighbours. Tab, space and line ends are left alone, and so are the joiners inside an emoji.
const EMOJI =
  /\p{Extended_Pictographic}\p{Emoji_Modifier}?\uFE0F?(?:\u200D(?=\p{Emoji_Presentation}|[\u2640\u2642]))?/u;
const HIDDEN = /(?![\t\n ]|\r\n)[\p{Cc}\p{Cf}\p{Cs}\p{Z}\p{Default_Ignorable_Code_Point}]/u;
const EMOJI_OR_HIDDEN = new RegExp(`${EMOJI.source}|(${HIDDEN.source})`, "gu");

/** @param {string} character */
function codePoint(character) {
  return `U+${Number(character.codePointAt(0)).toString(16).toUpperCase().padStart(4, "0")}`;
}

/**
 * The text, with a visible label in place of each hidden character.
 * @param {string} text
 */
export function revealed(text) {
  const nodes = [];
  let from = 0;
  for (const {1: hidden, index = 0} of text.matchAll(EMOJI_OR_HIDDEN)) {
    if (!hidden) continue;
    const label = el("span", {class: "control", title: "A hidden character"}, codePoint(hidden));
    nodes.push(text.slice(from, index), label);
    from = index + hidden.length;
  }
  return [...nodes, text.slice(from)];
}

/**
 * A name or a short text within a line. Its direction cannot affect what stands beside it.
 * @param {string} text
 */
export function inline(text) {
  return el("bdi", {}, revealed(text));
}

/**
 * Like `revealed`, and marks the matches of a search.
 * @param {string} text
 * @param {RegExp | null} search From `patternOf`.
 */
export function marked(text, search) {
  const parts = search ? text.split(search) : [text];
  return parts.flatMap((part, i) => (i % 2 ? el("mark", {}, revealed(part)) : revealed(part)));
}
