// The overview's figures and charts of spending.

import * as api from "./api.js";
import {budgetsOf, tokenBudget} from "./budgets.js";
import {budgetMeter, dayChart, shareChart} from "./charts.js";
import {el} from "./dom.js";
import {compact, dayBefore, dollars, shortDay} from "./format.js";
import {href} from "./route.js";
import {card, muted, notice} from "./widgets.js";

/** @typedef {import("./types.js").Spent} Spent */

const MAX_BUDGETS = 5;

/** @param {Spent} spent */
function tokensOf(spent) {
  return spent.input_tokens + spent.output_tokens;
}

/**
 * @param {string} name
 * @param {string} figure
 * @param {string} detail
 */
function tile(name, figure, detail) {
  return el(
    "div",
    {class: "card"},
    el("dt", {}, name),
    el("dd", {class: "figure"}, figure),
    el("dd", {class: "muted"}, detail),
  );
}

/** @param {Spent} total */
function missingPrices({attempts, unpriced_attempts: unpriced}) {
  if (!unpriced) return null;
  const effect =
    unpriced === attempts
      ? "No prices are set, so the charts count tokens. "
      : `The costs leave out ${unpriced.toLocaleString("en")} of the requests, whose model has no price. `;
  return notice(
    "plain",
    effect,
    "Add ",
    el("code", {}, "prices"),
    " to each model in the configuration.",
  );
}

/**
 * The budgets that are nearest to their limits.
 * @param {import("./types.js").Status} status
 */
function budgetCard({clients, models, incomplete}) {
  if (incomplete) return card("Budgets", muted("Not known just now."));
  const budgets = [
    ...clients.flatMap(client => budgetsOf(client).map(budget => ({name: client.name, ...budget}))),
    ...models.map(({name, budget}) => ({name: `Model ${name}`, ...tokenBudget(budget)})),
  ].flatMap(({limit, ...budget}) =>
    limit === null ? [] : {...budget, limit, share: limit ? budget.used / limit : 1},
  );
  budgets.sort((a, b) => b.share - a.share);
  return card(
    "Budgets",
    budgets
      .slice(0, MAX_BUDGETS)
      .map(({name, period, used, limit, format}) =>
        budgetMeter(
          [name, el("span", {class: "muted"}, ` ${period.toLowerCase()}`)],
          used,
          limit,
          format,
        ),
      ),
    budgets.length > MAX_BUDGETS &&
      el("p", {class: "paging"}, el("a", {href: href(["clients"])}, "See all clients")),
    budgets.length === 0 &&
      muted(
        "No budget is set. Give a client ",
        el("code", {}, "daily_usd"),
        " or ",
        el("code", {}, "monthly_usd"),
        " to put a ceiling on what it spends.",
      ),
  );
}

/**
 * @param {number} days How many, up to today.
 * @param {import("./types.js").Status} status
 */
export async function spendingViews(days, status) {
  const since = dayBefore(days - 1);
  const [byDay, byClient, byModel] = await Promise.all(
    ["day", "client", "model"].map(by => api.query("spending", {by, since})),
  );
  const {total} = byDay;
  const hasCosts = total.cost_usd > 0;
  const [what, format] = hasCosts ? ["Cost", dollars] : ["Tokens", compact];
  const valueOf = (/** @type {Spent | undefined} */ spent) =>
    spent ? (hasCosts ? spent.cost_usd : tokensOf(spent)) : 0;
  const on = (/** @type {string} */ day) => byDay.rows.find(row => row.day === day);

  const today = on(dayBefore(0));
  const cachedShare = total.input_tokens
    ? Math.round((100 * total.cached_input_tokens) / total.input_tokens)
    : 0;
  const tiles = el(
    "dl",
    {class: "tiles"},
    tile(`${what} today`, format(valueOf(today)), `${format(valueOf(on(dayBefore(1))))} yesterday`),
    tile(
      `${what} in ${days} days`,
      format(valueOf(total)),
      total.estimated_usd > 0
        ? `${dollars(total.estimated_usd)} of it estimated`
        : `${format(valueOf(total) / days)} a day`,
    ),
    tile(
      `Requests in ${days} days`,
      compact(total.attempts),
      `${compact(tokensOf(total))} tokens, ${cachedShare}% of input cached`,
    ),
    status.incomplete
      ? tile("Open turns", "?", "Not known just now")
      : tile(
          "Open turns",
          compact(status.turns.open),
          `${status.turns.queued} queued${status.replica ? ", at this replica" : ""}`,
        ),
  );

  if (!valueOf(total)) {
    const advice = total.attempts
      ? "The models have counted no tokens in this period."
      : "No model has been asked in this period. Charts appear after the first turn.";
    return {
      tiles,
      charts: el("div", {class: "grid"}, card("Spending", muted(advice)), budgetCard(status)),
    };
  }
  const columns = Array.from({length: days}, (_, i) => dayBefore(days - 1 - i)).map(day => ({
    label: shortDay(day),
    value: valueOf(on(day)),
  }));
  const shares = (
    /** @type {import("./types.js").Spending} */ {rows},
    /** @type {"client" | "model"} */ by,
  ) =>
    card(
      `${what} by ${by}`,
      shareChart(
        rows.map(row => ({
          label: row[by] ?? "",
          value: valueOf(row),
          href: href(["conversations"], {[by]: row[by], since}),
        })),
        format,
      ),
    );
  const charts = el(
    "div",
    {class: "stack"},
    card(`${what} by day`, missingPrices(total), dayChart(what, columns, format)),
    el(
      "div",
      {class: "grid"},
      shares(byClient, "client"),
      shares(byModel, "model"),
      budgetCard(status),
    ),
  );
  return {tiles, charts};
}
