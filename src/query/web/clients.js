// The page of the clients: what each has used of its budgets, and a button to pause it.

import * as api from "./api.js";
import {budgetsOf} from "./budgets.js";
import {budgetMeter} from "./charts.js";
import {el, fill, update} from "./dom.js";
import {count, dollars} from "./format.js";
import {poll} from "./poll.js";
import {href, setTitle} from "./route.js";
import {badge, emptyState, errorNotice, facts, muted, notice} from "./widgets.js";

/** @typedef {import("./types.js").Client} Client */

const REFRESH_SECONDS = 2;

/** @param {Client} client */
function stateBadge(client) {
  if (client.paused) return badge("warn", "Paused");
  if (budgetsOf(client).some(({used, limit}) => limit !== null && used >= limit))
    return badge("bad", "Budget spent");
  return client.turns.open > 0 && badge("live", count(client.turns.open, "open turn"));
}

/**
 * @param {Client} client
 * @param {() => void} toggle
 */
function clientCard(client, toggle) {
  const {name, paused, turns, reserved_usd: reserved} = client;
  const action = paused ? "Resume" : "Pause";
  const refused = Object.values(client.refusals).reduce((a, b) => a + b, 0);
  return el(
    "section",
    {class: "card client", "data-key": name},
    el(
      "header",
      {},
      el("h2", {}, name),
      el("span", {}, stateBadge(client)),
      el(
        "button",
        {
          type: "button",
          class: paused && "primary",
          "aria-label": `${action} ${name}`,
          onclick: toggle,
        },
        action,
      ),
    ),
    budgetsOf(client).map(({period, used, limit, format}) =>
      limit === null
        ? el(
            "div",
            {class: "meter"},
            el("span", {}, period),
            el("span", {class: "number"}, format(used), el("span", {class: "muted"}, ", no limit")),
          )
        : budgetMeter(period, used, limit, format),
    ),
    el(
      "footer",
      {},
      facts(
        `${turns.completed} answered`,
        `${turns.failed} failed`,
        `${refused} refused`,
        reserved > 0 && `${dollars(reserved)} reserved`,
      ),
      el("a", {href: href(["conversations"], {client: name})}, "Conversations"),
    ),
  );
}

/** @param {import("./route.js").Visit} visit */
export function showClients({root, signal}) {
  const area = el("div");
  const outcome = el("div", {class: "outcome", role: "status"});

  /** @param {Client} client */
  async function toggle({name, paused}) {
    try {
      await api.setPaused(name, !paused);
      await refresh();
      fill(
        outcome,
        notice(
          "plain",
          paused
            ? `${name} can take turns again.`
            : `${name} is paused. Its new turns are refused until you resume it.`,
        ),
      );
    } catch (error) {
      fill(outcome, errorNotice(error));
    }
  }

  async function refresh() {
    const {clients, incomplete, replica} = await api.status();
    if (incomplete) throw new api.ApiError(503, incomplete);
    update(
      area,
      clients.length === 0
        ? emptyState(
            "No clients are set up",
            "All agents share one token, and count as the client “default”. To give one its own token and budget, and to be able to pause it, run ",
            el("code", {}, "tightbeam client add NAME"),
            ".",
          )
        : [
            el(
              "div",
              {class: "grid"},
              clients.map(client => clientCard(client, () => toggle(client))),
            ),
            muted(
              "Days and months are in UTC. Turns are counted since the server started" +
                (replica ? `, and are those of replica ${replica} alone.` : "."),
            ),
          ],
    );
  }

  setTitle("Clients");
  fill(root, el("div", {class: "heading"}, el("h1", {}, "Clients")), area, outcome);
  poll(area, signal, REFRESH_SECONDS, refresh);
}
