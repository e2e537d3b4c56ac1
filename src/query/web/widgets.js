// Small parts that several pages use.

import {describe} from "./api.js";
import {el, fill} from "./dom.js";
import {conversationHref} from "./route.js";
import {inline} from "./text.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {"plain" | "good" | "warn" | "bad" | "live"} Tone */

/**
 * @param {Tone} tone
 * @param {Child[]} children
 */
export function badge(tone, ...children) {
  return el("span", {class: `badge ${tone}`}, ...children);
}

/**
 * @param {Tone} tone
 * @param {Child[]} children
 */
export function notice(tone, ...children) {
  return el("p", {class: `notice ${tone}`, role: tone === "bad" && "alert"}, ...children);
}

/** @param {unknown} error */
export function errorNotice(error) {
  return notice("bad", inline(describe(error)));
}

/**
 * Says why there is nothing to show, and what to do about it.
 * @param {string} title
 * @param {Child[]} advice
 */
export function emptyState(title, ...advice) {
  return el("div", {class: "empty"}, el("h2", {}, title), el("p", {}, ...advice));
}

/**
 * @param {string} title
 * @param {Child[]} children
 */
export function card(title, ...children) {
  return el("section", {class: "card", "data-key": title}, el("h2", {}, title), ...children);
}

/** @param {Child[]} children */
export function muted(...children) {
  return el("p", {class: "muted"}, ...children);
}

/**
 * Short facts in a row, with dots between them.
 * @param {import("./dom.js").Leaf[]} items
 */
export function facts(...items) {
  return el(
    "span",
    {class: "facts"},
    items.filter(Boolean).map(item => el("span", {}, item)),
  );
}

/**
 * @param {{client: string, conversation: string}} name
 * @param {import("./route.js").Params} params
 */
export function conversationLink(name, params = {}) {
  return el("a", {href: conversationHref(name, params)}, inline(name.conversation));
}

/**
 * A heading that ends in "#" is that of a column of numbers. On a narrow screen each row becomes a
 * block, in which the cells repeat their headings.
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const columns = headings.map(heading => ({
    class: heading.endsWith("#") && "number",
    "data-label": heading.replace("#", ""),
  }));
  return el(
    "table",
    {},
    el(
      "thead",
      {},
      el(
        "tr",
        {},
        columns.map(column => el("th", {scope: "col", class: column.class}, column["data-label"])),
      ),
    ),
    el(
      "tbody",
      {},
      rows.map(row =>
        el(
          "tr",
          {},
          row.map((cell, i) => el("td", columns[i], el("div", {}, cell))),
        ),
      ),
    ),
  );
}

/**
 * A fold whose content is made when it is first opened. If that fails, opening it again retries.
 * @param {Child} summary
 * @param {() => Child | Promise<Child>} makeContent
 */
export function fold(summary, makeContent) {
  const content = el("div");
  const details = el("details", {}, el("summary", {}, summary), content);
  details.ontoggle = async function load() {
    if (!details.open) return;
    details.ontoggle = null;
    fill(content, el("p", {class: "loading"}, "Loading…"));
    try {
      fill(content, await makeContent());
    } catch (error) {
      fill(content, errorNotice(error));
      details.ontoggle = load;
    }
  };
  return details;
}
