// The answers of the routes, as far as the page reads them. Only the type checker loads this file.
// tightbeam-status(7), tightbeam-console(7) and tightbeam-record(7) describe each member.

/**
 * @typedef {{used_tokens: number, limit_tokens: number | null}} TokenBudget
 *
 * @typedef {object} Client
 * @property {string} name
 * @property {boolean} paused
 * @property {{open: number, completed: number, failed: number}} turns
 * @property {Record<string, number>} refusals
 * @property {{day: number, month: number}} spent_usd
 * @property {{day: number | null, month: number | null}} budget_usd
 * @property {number} reserved_usd
 * @property {TokenBudget} budget
 */

/**
 * @typedef {object} Model
 * @property {string} name
 * @property {string | null} provider
 * @property {string | null} model
 * @property {{provider: string | null, model: string | null}} last_answer
 * @property {{waiting: number, running: number, completed: number, failed: number}} turns
 * @property {{count: number, sum: number}} turn_duration_seconds
 * @property {{starting: number, ready: number, retiring: number, failures: number}} jobs
 * @property {TokenBudget} budget
 */

/**
 * @typedef {{client: string, conversation: string}} Name
 * @typedef {Name & {router: boolean}} LogName
 * @typedef {Name & {model: string | null, state: string, age_seconds: number}} OpenTurn
 */

/**
 * @typedef {object} Status Where `incomplete` is set, clients and models have only their names.
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {boolean} draining
 * @property {string | null} replica Its id, if the history is in a database that others may share.
 * @property {string | null} incomplete
 * @property {{name: string, ready: boolean}[]} workers
 * @property {Client[]} clients
 * @property {Model[]} models
 * @property {{open: number, queued: number}} turns
 * @property {OpenTurn[]} open_turns
 */

/**
 * @typedef {object} Spent
 * @property {number} attempts
 * @property {number} unpriced_attempts
 * @property {number} input_tokens
 * @property {number} cached_input_tokens
 * @property {number} output_tokens
 * @property {number} cost_usd
 * @property {number} estimated_usd
 */

/** @typedef {{rows: (Spent & {day?: string, client?: string, model?: string})[], total: Spent}} Spending */

/**
 * @typedef {{next: string | null, complete: boolean, note?: string}} List
 * @typedef {Name & {first_words: string, turns: number, failed_turns: number, cost_usd: number,
 *   model: string | null, last_used: string | null}} Summary
 * @typedef {Name & {turn: number, time: string | null, kind: string, tool: string | null,
 *   snippet: string, place?: number}} Match
 * @typedef {Name & {turn: number, time: string, model: string | null, code: number,
 *   message: string}} Failure
 */

/**
 * @typedef {{text?: string, bytes?: number, ref?: string}} Text With a `ref`, the text is cut.
 * @typedef {Text & {type: string, media_type?: string, name?: string}} Block
 * @typedef {Text & {id?: string, name?: string}} Call
 */

/**
 * @typedef {object} Entry
 * @property {string} type
 * @property {string} [text]
 * @property {string} [role]
 * @property {string} [agent]
 * @property {Block[]} [content]
 * @property {Call[]} [calls]
 * @property {string} [call_id]
 * @property {boolean} [is_error]
 * @property {string} [given]
 * @property {number} [turn]
 * @property {string} [relation]
 * @property {string[]} [names]
 * @property {number} [code]
 * @property {string} [kind]
 * @property {string} [message]
 * @property {string} [from]
 * @property {string} [to]
 */

/**
 * @typedef {object} Turn
 * @property {number} turn
 * @property {number} place
 * @property {string} state
 * @property {Entry[]} entries
 * @property {string} [api]
 * @property {number} [omitted_entries]
 * @property {string} [model]
 * @property {string} [provider_model]
 * @property {string} [stop_reason]
 * @property {string} [started]
 * @property {number} [duration_ms]
 * @property {{input_tokens: number, output_tokens: number, cached_input_tokens: number}} [usage]
 * @property {number} [cost_usd]
 */

/**
 * @typedef {object} Page
 * @property {Turn[]} [turns]
 * @property {number} [turn_count]
 * @property {string} [version]
 * @property {boolean} [unchanged]
 * @property {boolean} [loading]
 * @property {number} [read_bytes]
 * @property {number} [bytes]
 */

/**
 * @typedef {object} Answers Those of /api/query/NAME.
 * @property {Spending} spending
 * @property {List & {conversations: Summary[]}} conversations
 * @property {List & {matches: Match[]}} search
 * @property {List & {failures: Failure[]}} failures
 * @property {Page} page
 * @property {{text?: string}} content
 * @property {{text: string, exact: boolean}} request
 * @property {{verified: boolean, problem: string | null, signatures_checked: boolean}} verify
 */

export {};
