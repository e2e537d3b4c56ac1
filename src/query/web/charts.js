// Charts as plain SVG. Positions across are percentages, so labels keep their size at any width.

import {el, svg} from "./dom.js";
import {inline} from "./text.js";
import {muted, table} from "./widgets.js";

/** @typedef {{label: string, value: number, href?: string}} Point */
/** @typedef {(value: number) => string} Format */

const PLOT_TOP = 10;
const PLOT_HEIGHT = 150;
const MAX_BARS = 8;

/** @param {number} share */
function percent(share) {
  return `${(share * 100).toFixed(3)}%`;
}

/**
 * The least round number that is not below `value`, and whose half is round too.
 * @param {number} value
 */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 3, 4, 6, 8].find(step => step * unit >= value) ?? 10);
}

/**
 * A column for each day, and the same figures as a folded table. Some value must be above 0.
 * @param {string} what Such as "Cost".
 * @param {Point[]} days
 * @param {Format} format
 */
export function dayChart(what, days, format) {
  const highest = days.reduce((a, b) => (b.value > a.value ? b : a));
  const top = roundUp(highest.value);
  const bottom = PLOT_TOP + PLOT_HEIGHT;
  const height = bottom + 24;
  const slot = 1 / days.length;
  const levels = [0, 0.5, 1].map(share => ({value: share * top, y: bottom - share * PLOT_HEIGHT}));

  const columns = days.map(({label, value}, i) => {
    const size = value && Math.max(2, (value / top) * PLOT_HEIGHT);
    return svg(
      "g",
      {class: "column"},
      svg("title", {}, `${label}: ${format(value)}`),
      svg("rect", {
        class: "slot",
        x: percent(i * slot),
        width: percent(slot),
        y: PLOT_TOP,
        height: PLOT_HEIGHT,
      }),
      svg("rect", {
        class: "bar",
        x: percent((i + 0.15) * slot),
        width: percent(0.7 * slot),
        y: bottom - size,
        height: size,
        rx: 2,
      }),
    );
  });
  const step = Math.ceil(days.length / 4);
  const labels = days.map(
    ({label}, i) =>
      (days.length - 1 - i) % step === 0 &&
      svg("text", {x: percent((i + 0.5) * slot), y: bottom + 18, "text-anchor": "middle"}, label),
  );
  const summary = `${what} by day. The highest is ${format(highest.value)}, on ${highest.label}.`;

  return [
    el(
      "div",
      {class: "chart", role: "img", "aria-label": summary},
      svg(
        "svg",
        {class: "axis", height},
        levels.map(({value, y}) =>
          svg("text", {x: "100%", y: y + 4, "text-anchor": "end"}, format(value)),
        ),
      ),
      svg(
        "svg",
        {height},
        levels.map(({y}) => svg("line", {x2: "100%", y1: y, y2: y})),
        columns,
        labels,
      ),
    ),
    el(
      "details",
      {},
      el("summary", {}, "Show as a table"),
      table(
        ["Day (UTC)", `${what}#`],
        days.filter(day => day.value).map(day => [day.label, format(day.value)]),
      ),
    ),
  ];
}

/**
 * A name and its figure above a bar. The bar only repeats what the text says.
 * @param {import("./dom.js").Child} name
 * @param {string} figure
 * @param {number} share
 * @param {string} tone
 */
function labelledBar(name, figure, share, tone = "") {
  return el(
    "div",
    {class: `meter ${tone}`},
    el("span", {}, name),
    el("span", {class: "number"}, figure),
    svg(
      "svg",
      {height: 6, "aria-hidden": "true"},
      svg("rect", {class: "track", width: "100%", height: 6, rx: 3}),
      svg("rect", {class: "bar", width: percent(Math.min(share, 1)), height: 6, rx: 3}),
    ),
  );
}

/**
 * A bar for each of the largest points, and one for the rest together.
 * @param {Point[]} points
 * @param {Format} format
 */
export function shareChart(points, format) {
  const sum = (/** @type {Point[]} */ some) =>
    some.reduce((total, point) => total + point.value, 0);
  const total = sum(points);
  if (!total) return muted("Nothing in this period.");
  const shown = [...points].sort((a, b) => b.value - a.value);
  if (shown.length > MAX_BARS) {
    const rest = shown.splice(MAX_BARS - 1);
    shown.push({label: `${rest.length} others`, value: sum(rest)});
  }
  return shown.map(({label, value, href}) =>
    labelledBar(
      href ? el("a", {href}, inline(label)) : inline(label),
      format(value),
      value / total,
    ),
  );
}

/**
 * Use against a budget. It changes colour at 80%, where the process log warns too.
 * @param {import("./dom.js").Child} name
 * @param {number} used
 * @param {number} limit
 * @param {Format} format
 */
export function budgetMeter(name, used, limit, format) {
  const share = limit ? used / limit : 1;
  const figure = `${format(used)} of ${format(limit)} (${Math.floor(share * 100)}%)`;
  if (share >= 1) return labelledBar(name, figure, share, "bad");
  return labelledBar(name, figure, share, share >= 0.8 ? "warn" : "");
}
