// The first page: what is spent, what runs now, and what has failed.

import * as api from "./api.js";
import {el, fill, update} from "./dom.js";
import {ago, count, dayBefore, duration} from "./format.js";
import {poll} from "./poll.js";
import {href, setTitle} from "./route.js";
import {spendingViews} from "./spending.js";
import {inline} from "./text.js";
import {badge, card, conversationLink, errorNotice, muted, notice, table} from "./widgets.js";

/** @typedef {import("./types.js").Status} Status */

const REFRESH_SECONDS = 3;
const PERIODS = [7, 30, 90];
const DEFAULT_PERIOD = 30;
const MAX_OPEN_TURNS = 10;
const MAX_FAILURES = 5;

/** @param {Status} status */
function warnings({draining, incomplete, workers}) {
  return [
    draining && notice("warn", "Tightbeam is stopping, and refuses new turns."),
    ...workers.map(
      ({name, ready}) =>
        !ready && notice("bad", `The ${name} worker is down. The process log says why.`),
    ),
    incomplete && notice("warn", `Some figures are missing: ${incomplete}.`),
  ];
}

/** @param {Status} status */
function openTurns({open_turns: turns}) {
  if (turns.length === 0) return muted("No turn is running.");
  return [
    table(
      ["Conversation", "Client", "Model", "State", "Open for#"],
      turns
        .slice(0, MAX_OPEN_TURNS)
        .map(turn => [
          conversationLink(turn),
          turn.client,
          inline(turn.model ?? ""),
          turn.state === "running" ? badge("live", "Running") : badge("plain", "Queued"),
          duration(turn.age_seconds),
        ]),
    ),
    turns.length > MAX_OPEN_TURNS && muted(`These are the ${MAX_OPEN_TURNS} oldest.`),
  ];
}

/** @param {number} days */
async function failures(days) {
  const since = dayBefore(days - 1);
  const {
    failures: list,
    next,
    complete,
    note,
  } = await api.query("failures", {since, limit: MAX_FAILURES});
  return [
    !complete && notice("plain", api.describe(note)),
    list.length === 0
      ? complete && muted(`No turn has failed in ${days} days.`)
      : table(
          ["Conversation", "Client", "Model", "Error", "When#"],
          list.map(failure => [
            conversationLink(failure, {turn: failure.turn}),
            failure.client,
            inline(failure.model ?? ""),
            [failure.code > 0 && badge("bad", String(failure.code)), " ", inline(failure.message)],
            ago(failure.time),
          ]),
        ),
    next &&
      muted(
        el(
          "a",
          {href: href(["conversations"], {failed: 1, since})},
          "See all conversations with failures",
        ),
      ),
  ];
}

/** @param {import("./types.js").Model} model */
function jobs({jobs: {ready, starting, retiring, failures: failed}}) {
  return el(
    "span",
    {class: "badges"},
    ready > 0 && badge("good", `${ready} ready`),
    starting > 0 && badge("warn", `${starting} starting`),
    retiring > 0 && badge("plain", `${retiring} retiring`),
    ready + starting + retiring === 0 && badge("plain", "None running"),
    failed > 0 && badge("bad", count(failed, "failure")),
  );
}

/** @param {Status} status */
function modelTable({models}) {
  if (models.length === 0) return muted("No model is configured.");
  return [
    table(
      ["Model", "Served by", "Jobs", "Open#", "Answered#", "Failed#", "Mean time#"],
      models.map(model => {
        const {name, last_answer: last, turns, turn_duration_seconds: time} = model;
        const server = [last.provider ?? model.provider, last.model ?? model.model]
          .filter(Boolean)
          .join(", ");
        return [
          el("a", {href: href(["conversations"], {model: name})}, inline(name)),
          inline(server || "Not asked yet"),
          jobs(model),
          ...[turns.waiting + turns.running, turns.completed, turns.failed].map(number =>
            number.toLocaleString("en"),
          ),
          time.count > 0 ? duration(time.sum / time.count) : "–",
        ];
      }),
    ),
    muted("A Job starts when a turn needs it. Turns are counted since the server started."),
  ];
}

/** @param {import("./route.js").Visit} visit */
export function showOverview({root, params, signal}) {
  const days = PERIODS.find(period => period === Number(params.get("days"))) ?? DEFAULT_PERIOD;
  const area = el("div", {class: "stack"});

  async function refresh() {
    const status = await api.status();
    const [{tiles, charts}, failed] = await Promise.all([
      spendingViews(days, status),
      failures(days).catch(errorNotice),
    ]);
    const scope = () => status.replica && muted(`Only at this replica, ${status.replica}.`);
    update(
      area,
      el("div", {class: "warnings"}, warnings(status)),
      tiles,
      charts,
      !status.incomplete && card("Open turns", openTurns(status), scope()),
      card("Recent failures", failed),
      !status.incomplete && card("Models", modelTable(status), scope()),
      muted(
        `Tightbeam ${status.version}, up for ${duration(status.uptime_seconds)}. Days are in UTC.`,
      ),
      status.replica && muted("Spending, failures and conversations are those of all replicas."),
    );
  }

  setTitle("Overview");
  fill(
    root,
    el(
      "div",
      {class: "heading"},
      el("h1", {}, "Overview"),
      el(
        "nav",
        {class: "choices", "aria-label": "Period"},
        PERIODS.map(period =>
          el(
            "a",
            {href: href([], {days: period}), "aria-current": String(period === days)},
            `${period} days`,
          ),
        ),
      ),
    ),
    area,
  );
  poll(area, signal, REFRESH_SECONDS, refresh);
}
