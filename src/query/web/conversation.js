// The page of one conversation.

import * as api from "./api.js";
import {el, fill, update} from "./dom.js";
import {count} from "./format.js";
import {patternOf} from "./match.js";
import {poll} from "./poll.js";
import {conversationHref, href, setTitle} from "./route.js";
import {inline} from "./text.js";
import {Timeline} from "./timeline.js";
import {badge, emptyState, errorNotice, facts, notice} from "./widgets.js";

const REFRESH_SECONDS = 1;
const VERIFY_SECONDS = 10; // Checking reads the whole log, so a busy one is not checked at each turn.

/**
 * Shows whether a log verifies. The function that it returns checks again if the log has changed.
 * @param {import("./types.js").LogName} log
 * @param {HTMLElement} verdict
 * @param {HTMLElement} explanation
 */
function verifier(log, verdict, explanation) {
  let checkedVersion = "";
  let notBefore = 0;
  update(verdict, badge("plain", "Checking…"));
  return async (/** @type {string} */ version) => {
    if (version === checkedVersion || Date.now() < notBefore) return;
    notBefore = Infinity;
    try {
      const {verified, problem, signatures_checked: isSigned} = await api.query("verify", log);
      checkedVersion = version;
      update(
        verdict,
        verified
          ? badge("good", isSigned ? "Verified and signed" : "Verified, signatures not checked")
          : badge("bad", "Does not verify"),
      );
      update(
        explanation,
        !verified &&
          notice("bad", el("b", {}, "Do not rely on what is shown here. "), inline(problem ?? "")),
      );
    } catch (error) {
      update(verdict, badge("warn", "Not verified"));
      update(
        explanation,
        notice("warn", "The log could not be checked. ", inline(api.describe(error))),
      );
    }
    notBefore = Date.now() + VERIFY_SECONDS * 1000;
  };
}

function isAtBottom() {
  return scrollY + innerHeight >= document.documentElement.scrollHeight - 40;
}

/**
 * Scrolls to a turn, or to the match in it. The turn's results are shown in the turn before.
 * @param {Timeline} timeline
 */
function reveal({element: turns, targetElement: turn}) {
  if (!(turn instanceof HTMLElement)) return;
  turn.classList.add("target");
  turn.focus({preventScroll: true});
  const match = turns.querySelector("mark");
  if (match) match.scrollIntoView({block: "center"});
  else turn.scrollIntoView();
}

/** @param {import("./route.js").Visit} visit */
export function showConversation({root, path: [, client, conversation], params, signal}) {
  const log = {client, conversation, router: params.has("router")};
  const target = Math.max(0, Math.floor(Number(params.get("place") ?? params.get("turn"))) || 0);
  const [area, summary, problem, older, newer, explanation] = Array.from({length: 6}, () =>
    el("div"),
  );
  const verdict = el("span");
  const verify = verifier(log, verdict, explanation);
  const timeline = new Timeline(
    {log, search: patternOf(params.get("q") ?? ""), signal},
    target,
    params.has("place"),
    share => {
      update(problem, notice("plain", `Reading a long log: ${Math.floor(share * 100)}%`));
    },
  );

  /** @param {import("./types.js").Page[]} pages */
  function show(pages) {
    pages.forEach(page => timeline.merge(page));
    const {olderCount, newerCount, turnCount} = timeline;
    const isMissing = target > 0 && !timeline.targetElement;
    update(problem, isMissing && notice("warn", `This conversation has no turn ${target}.`));
    update(
      summary,
      facts(
        el(
          "span",
          {},
          "Client ",
          el("a", {href: href(["conversations"], {client})}, inline(client)),
        ),
        log.router && "The router's answers",
        count(turnCount, "turn"),
      ),
    );
    update(
      older,
      olderCount > 0 &&
        el(
          "p",
          {class: "paging"},
          el(
            "button",
            {type: "button", onclick: () => extend(true)},
            `Show earlier turns (${olderCount})`,
          ),
          el(
            "a",
            {href: conversationHref(log, {turn: 1, router: Number(log.router)})},
            "Go to the first",
          ),
        ),
    );
    update(
      newer,
      newerCount > 0 &&
        el(
          "p",
          {class: "paging"},
          el(
            "button",
            {type: "button", onclick: () => extend(false)},
            `Show later turns (${newerCount})`,
          ),
          el("a", {href: conversationHref(log, {router: Number(log.router)})}, "Go to the newest"),
        ),
    );
  }

  /** @param {boolean} isOlder */
  async function extend(isOlder) {
    try {
      const page = await (isOlder ? timeline.loadOlder() : timeline.loadNewer());
      if (signal.aborted) return;
      const edge = timeline.views[isOlder ? 0 : timeline.views.length - 1].element;
      const top = edge.getBoundingClientRect().top;
      show([page]);
      scrollBy(0, edge.getBoundingClientRect().top - top);
      edge.focus({preventScroll: true});
    } catch (error) {
      (isOlder ? older : newer).append(errorNotice(error));
    }
  }

  async function refresh() {
    const pages = await timeline.loadChanges();
    if (signal.aborted) return;
    const isFirst = !timeline.element.isConnected;
    const follows = isAtBottom() && timeline.newerCount === 0 && !target;
    if (isFirst) fill(area, explanation, older, timeline.element, newer);
    if (pages.length > 0) show(pages);
    verdict.hidden = false;
    verify(timeline.version ?? "");
    if (isFirst && (target || params.has("q")))
      requestAnimationFrame(() => reveal(timeline));
    else if (pages.length > 0 && (isFirst ? timeline.olderCount > 0 : follows))
      newer.scrollIntoView({block: "end"});
  }

  /** @param {unknown} error */
  function showIfGone(error) {
    if (!api.hasStatus(error, 404)) throw error;
    timeline.clear();
    verdict.hidden = true;
    fill(summary);
    update(
      area,
      emptyState(
        "This conversation is not here",
        "It has been erased, has not begun, or has another name. ",
        el("a", {href: href(["conversations"])}, "See all conversations"),
        ".",
      ),
    );
  }

  // A match in a long text arrives after its turn.
  timeline.element.addEventListener("expand", ({target: block}) => {
    if (block instanceof Element && block !== document.activeElement)
      reveal(timeline);
  });
  verdict.hidden = true;
  setTitle(conversation);
  fill(
    root,
    el(
      "div",
      {class: "chat"},
      el(
        "div",
        {class: "heading pinned"},
        el("div", {}, el("h1", {}, inline(conversation)), summary),
        verdict,
      ),
      problem,
      area,
    ),
  );
  poll(area, signal, REFRESH_SECONDS, () => refresh().catch(showIfGone));
}
