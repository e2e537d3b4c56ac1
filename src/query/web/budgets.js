// The kinds of budget in one form: what is used, and the limit or null.

import {compact, dollars} from "./format.js";

/** @param {import("./types.js").TokenBudget} budget */
export function tokenBudget({used_tokens: used, limit_tokens: limit}) {
  return {period: "Tokens today", used, limit, format: compact};
}

/** @param {import("./types.js").Client} client */
export function budgetsOf({spent_usd: spent, budget_usd: limits, budget}) {
  return [
    {period: "Today", used: spent.day, limit: limits.day, format: dollars},
    {period: "This month", used: spent.month, limit: limits.month, format: dollars},
    tokenBudget(budget),
  ];
}
