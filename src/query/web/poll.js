// Keeps a page current, and says so when it cannot.

import {describe, hasStatus} from "./api.js";
import {el, fill, find, update} from "./dom.js";
import {inline} from "./text.js";
import {emptyState} from "./widgets.js";

/**
 * Waits for that long, and then until the tab is in view.
 * @param {number} seconds
 */
async function pause(seconds) {
  await new Promise(resolve => setTimeout(resolve, seconds * 1000));
  while (document.hidden) {
    await new Promise(resolve =>
      document.addEventListener("visibilitychange", resolve, {once: true}),
    );
  }
}

/**
 * Runs `refresh` now, and again `seconds` after each run, until `signal` aborts. `refresh` fills
 * `area`. Until it has, a failure is shown there; afterwards what was loaded stays, under a warning.
 * @param {HTMLElement} area
 * @param {AbortSignal} signal
 * @param {number} seconds
 * @param {() => Promise<void>} refresh
 */
export async function poll(area, signal, seconds, refresh) {
  const trouble = find("#trouble");
  signal.addEventListener("abort", () => fill(trouble));
  if (!area.hasChildNodes()) fill(area, el("p", {class: "loading"}, "Loading…"));
  let hasLoaded = false;
  while (!signal.aborted) {
    try {
      await refresh();
      hasLoaded = true;
      if (!signal.aborted) fill(trouble);
    } catch (error) {
      if (signal.aborted) return;
      const cause = inline(describe(error));
      if (hasStatus(error, 400)) {
        update(area, emptyState("This cannot be looked up", cause));
        return;
      }
      const title = hasStatus(error, 503) ? "Not ready yet" : "This could not be loaded";
      if (hasLoaded) update(trouble, el("p", {}, el("b", {}, "Not up to date. "), cause));
      else update(area, emptyState(title, cause, " The page keeps trying."));
    }
    await pause(seconds);
  }
}
