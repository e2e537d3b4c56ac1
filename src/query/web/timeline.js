// The turns of a conversation that are loaded: an unbroken range, which grows at either end.

import * as api from "./api.js";
import {pairResults} from "./calls.js";
import {arrange, el} from "./dom.js";
import {TurnView} from "./turn.js";

/** @typedef {import("./types.js").Page} Page */

const PAGE_TURNS = 20;

export class Timeline {
  /**
   * @param {import("./content.js").Context} context
   * @param {number} target The turn to open at, or 0 for the newest.
   * @param {boolean} isByPlace Whether `target` is a place. The Rust original's turns have no number.
   * @param {(share: number) => void} onProgress Told how much of a very long log has been read.
   */
  constructor(context, target, isByPlace, onProgress) {
    this.context = context;
    this.target = target;
    this.isByPlace = isByPlace;
    this.onProgress = onProgress;
    this.element = el("div");
    /** @type {TurnView[]} */
    this.views = [];
    this.turnCount = 0;
    /** @type {string | undefined} That of the log when the loaded turns were last current. */
    this.version = undefined;
  }

  get firstPlace() {
    return this.views[0]?.turn.place ?? 1;
  }

  get lastPlace() {
    return this.views.at(-1)?.turn.place ?? 0;
  }

  get olderCount() {
    return this.firstPlace - 1;
  }

  get newerCount() {
    return this.turnCount - this.lastPlace;
  }

  /** @param {{turn: number, place: number}} turn */
  isTarget({turn, place}) {
    return (this.isByPlace ? place : turn) === this.target;
  }

  get targetElement() {
    return this.views.find(view => this.isTarget(view.turn))?.element;
  }

  clear() {
    this.views = [];
    this.turnCount = 0;
    this.version = undefined;
    this.element.replaceChildren();
  }

  /**
   * @param {object} range
   * @returns {Promise<Page>}
   */
  async read(range) {
    for (;;) {
      const page = await api.query("page", {...this.context.log, limit: PAGE_TURNS, ...range});
      if (!page.loading || this.context.signal.aborted) return page;
      this.onProgress((page.read_bytes ?? 0) / (page.bytes ?? 1));
    }
  }

  /** @param {Page} page */
  merge({turns = [], turn_count: turnCount = this.turnCount}) {
    for (const turn of turns) {
      const view = this.views.find(each => each.turn.place === turn.place);
      const search = this.isTarget(turn) ? this.context.search : null;
      if (view) view.show(turn);
      else this.views.push(new TurnView(turn, {...this.context, search}));
    }
    this.views.sort((a, b) => a.turn.place - b.turn.place);
    this.turnCount = turnCount;
    arrange(
      this.element,
      this.views.map(view => view.element),
    );
    pairResults(this.element);
  }

  loadOlder() {
    return this.read({by_place: true, before: this.firstPlace});
  }

  loadNewer() {
    return this.read({by_place: true, after: this.lastPlace});
  }

  /**
   * Reads what may have changed: the open turns, the last one, and new ones if the range reaches the end.
   * @returns {Promise<Page[]>} To be merged.
   */
  async loadChanges() {
    const last = this.views.at(-1)?.turn;
    if (!last) {
      const page = await this.read(
        this.target ? {around: this.target, by_place: this.isByPlace} : {},
      );
      this.version = page.version;
      return [page];
    }
    const limit = this.newerCount > 0 ? 1 : 200;
    const tail = await this.read({
      by_place: true,
      after: last.place - 1,
      limit,
      version: this.version,
    });
    if (tail.unchanged) return [];
    if (tail.turns?.[0]?.started !== last.started) {
      this.clear(); // The log was repaired, or was erased and begun again.
      return this.loadChanges();
    }
    const pages = [];
    for (const {turn} of this.views.filter(
      view => view.turn.state === "open" && view.turn !== last,
    )) {
      pages.push(await this.read({by_place: true, around: turn.place, limit: 1}));
    }
    this.version = tail.version;
    return [...pages, tail];
  }
}
