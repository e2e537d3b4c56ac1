// Writes numbers and times for people.

import {el} from "./dom.js";

const DAY_MS = 86400000;
const COMPACT = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3});
const UTC_DAY = new Intl.DateTimeFormat("en", {month: "short", day: "numeric", timeZone: "UTC"});

/**
 * Cents, or two digits of an amount under ten cents: "$12.50", "$0.0033".
 * @param {number} usd
 */
export function dollars(usd) {
  const digits = usd > 0 && usd < 0.1 ? 1 - Math.floor(Math.log10(usd)) : 2;
  return `$${usd.toLocaleString("en", {minimumFractionDigits: 2, maximumFractionDigits: digits})}`;
}

/**
 * Such as "950" or "1.25M".
 * @param {number} number
 */
export function compact(number) {
  return COMPACT.format(number);
}

/**
 * Such as "1 turn" or "1,200 turns".
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 86400) return `${Math.floor(seconds / 3600)} h`;
  return count(Math.floor(seconds / 86400), "day");
}

/**
 * The UTC day that was `days` ago, as "2027-01-31".
 * @param {number} days
 */
export function dayBefore(days) {
  return new Date(Date.now() - days * DAY_MS).toISOString().slice(0, 10);
}

/**
 * "Jan 31" for "2027-01-31".
 * @param {string} day
 */
export function shortDay(day) {
  return UTC_DAY.format(new Date(day));
}

/**
 * How long ago a time of the log was. Lines of the oldest logs have none.
 * @param {string | null | undefined} time
 */
export function ago(time) {
  if (!time) return "";
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  const text = seconds < 60 ? "just now" : `${duration(seconds)} ago`;
  return el("time", {datetime: time, title: time}, text);
}

/**
 * A time of the log, in the reader's own zone, with the date unless that is today's.
 * @param {string | null | undefined} time
 */
export function clock(time) {
  if (!time) return "";
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  const text = date.toLocaleString([], {
    dateStyle: isToday ? undefined : "medium",
    timeStyle: "medium",
  });
  return el("time", {datetime: time, title: time}, text);
}

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1000) return count(bytes, "byte");
  return bytes < 1e6 ? `${(bytes / 1000).toFixed(1)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}
