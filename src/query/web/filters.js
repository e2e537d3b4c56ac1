// The form above the list of conversations.

import * as api from "./api.js";
import {el} from "./dom.js";

/** @typedef {Record<string, string>} Filters By the names of their parameters in the address. */

const TYPING_PAUSE_MS = 250;

/** @param {Filters} filters */
export function isSearch({q, tool}) {
  return Boolean(q?.trim() || tool?.trim());
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
function labelled(label, control) {
  return el("label", {}, el("span", {}, label), control);
}

/**
 * Adds the options that it lacks.
 * @param {HTMLSelectElement} select
 * @param {string[]} names
 */
function offer(select, names) {
  const present = new Set([...select.options].map(option => option.value));
  for (const name of new Set(names)) {
    if (!present.has(name)) select.append(el("option", {value: name}, name));
  }
}

/**
 * @param {Filters} initial
 * @param {AbortSignal} signal
 * @param {(filters: Filters) => void} onChange
 */
export function filterForm(initial, signal, onChange) {
  const typed = {autocomplete: "off", autocapitalize: "off", spellcheck: "false"};
  const controls = {
    q: el("input", {
      type: "search",
      id: "search",
      placeholder: "Messages, commands and results",
      "aria-keyshortcuts": "/",
      ...typed,
    }),
    tool: el("input", {id: "tool", placeholder: "Any", ...typed}),
    client: el("select", {id: "client"}, el("option", {value: ""}, "All")),
    since: el("input", {type: "date", id: "since"}),
    model: el("select", {id: "model"}, el("option", {value: ""}, "All")),
    failed: el(
      "select",
      {id: "failed"},
      el("option", {value: ""}, "Any"),
      el("option", {value: "1"}, "With failures"),
    ),
  };
  // A link may name a client or a model that is no longer configured.
  offer(controls.client, [initial.client ?? ""]);
  offer(controls.model, [initial.model ?? ""]);
  for (const [name, control] of Object.entries(controls)) control.value = initial[name] ?? "";
  api.status().then(
    ({clients, models}) => {
      offer(controls.client, [...clients.map(client => client.name), "default"]);
      offer(
        controls.model,
        models.map(model => model.name),
      );
    },
    () => null,
  ); // The list below reports the same failure.

  /** A search cannot be limited by model or outcome, so those two are switched off during one. */
  function read() {
    controls.model.disabled = controls.failed.disabled = isSearch({
      q: controls.q.value,
      tool: controls.tool.value,
    });
    return Object.fromEntries(
      Object.entries(controls).map(([name, control]) => [
        name,
        control.disabled ? "" : control.value,
      ]),
    );
  }

  let timer = 0;
  /** @param {Event} event */
  function change(event) {
    event.preventDefault();
    clearTimeout(timer);
    const isTyping = event.type === "input" && event.target instanceof HTMLInputElement;
    timer = setTimeout(() => signal.aborted || onChange(read()), isTyping ? TYPING_PAUSE_MS : 0);
  }

  read();
  return el(
    "form",
    {class: "filters", role: "search", oninput: change, onsubmit: change},
    labelled("Search (press /)", controls.q),
    labelled("Tool", controls.tool),
    labelled("Client", controls.client),
    labelled("Since (UTC)", controls.since),
    labelled("Model", controls.model),
    labelled("Outcome", controls.failed),
    el("button", {hidden: true}, "Search"),
  );
}
