/* A record as a line of the log. */
#include "core/utf8.h"
#include "history/message_json.h"
#include "history/options_json.h"
#include "history/relayed_record.h"

#include <inttypes.h>

static const char *const drop_reasons[] = {[TB_DROPPED_UNEXPLAINED] = "",
                                           [TB_DROPPED_REFUSED] = "refused",
                                           [TB_DROPPED_TOO_LONG] = "too_long"};

/* ---- Writing ---- */

static void put_message(tb_buf_t *out, const tb_record_t *record) {
    const tb_answer_t *answer = &record->message;
    const tb_message_t *msg = &answer->msg;
    tb_message_put(out, msg);
    if (answer->stop != TB_STOP_NONE) {
        tb_json_add_cstring(out, "stop_reason", tb_stop_names[answer->stop]);
        tb_usage_put(out, answer->usage);
    }
    tb_json_add_optional(out, "reasoning", answer->reasoning);
    if (msg->provider_state.len > 0)
        tb_json_add_raw(out, "provider_state", msg->provider_state);
}

static void put_turn(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_optional(out, "client", record->start.client);
    tb_json_add_optional(out, "model", record->start.model);
    tb_json_add_optional(out, "request_id", record->start.request_id);
    tb_json_add_optional(out, "reply_to", record->start.reply_to);
    tb_json_add_optional(out, "agent", record->start.agent);
    tb_json_add_uint(out, "messages", record->start.messages);
    tb_json_add_flag(out, "finish", record->start.finish);
    tb_json_add_flag(out, "partial", record->start.is_partial);
    if (record->start.options)
        tb_options_put(out, "options", record->start.options);
}

static void put_request(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_optional(out, "client", record->start.client);
    tb_json_add_optional(out, "model", record->start.model);
}

static void put_system(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_string(out, "text", record->system);
}

static void put_tools(tb_buf_t *out, const tb_record_t *record) {
    tb_tools_put(out, record->tools.items, record->tools.count);
}

static void put_ending(tb_buf_t *out, const tb_record_t *record) {
    const tb_turn_error_t *error = &record->ending.error;
    if (record->type != TB_RECORD_CANCELLED) {
        tb_json_add_int(out, "code", error->code);
        tb_json_add_cstring(out, "kind", tb_error_kind_names[error->kind]);
        tb_json_add_optional(out, "origin", tb_str(tb_error_origin_names[error->origin]));
        tb_json_add_string(out, "message", error->message);
        if (error->retry_after_ms > 0)
            tb_json_add_uint(out, "retry_after_ms", error->retry_after_ms);
        tb_json_add_flag(out, "waited", error->has_waited);
        tb_cutbacks_put(out, "remedy", error->remedy);
    }
    if (error->has_begun)
        tb_usage_put(out, error->usage);
    tb_json_add_flag(out, "unsent", record->ending.is_unsent);
    tb_json_add_flag(out, "task", record->ending.ends_task);
    tb_json_add_optional(out, "text", record->ending.text);
    if (record->ending.estimated_tokens > 0)
        tb_json_add_uint(out, "estimated_tokens", record->ending.estimated_tokens);
}

static void put_fallback(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_string(out, "from", record->ending.failed_model);
    tb_json_add_string(out, "to", record->ending.next_model);
    put_ending(out, record);
}

static void put_dropped(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_uint(out, "since", record->dropped.since);
    if (record->dropped.until)
        tb_json_add_uint(out, "until", record->dropped.until);
    tb_json_add_optional(out, "reason", tb_str(drop_reasons[record->dropped.reason]));
}

static void put_cutback(tb_buf_t *out, const tb_record_t *record) {
    tb_cutbacks_put(out, "trial", record->cutback.trial);
    tb_cutbacks_put(out, "lasting", record->cutback.lasting);
    if (record->cutback.keeps > 0)
        tb_json_add_uint(out, "keeps", record->cutback.keeps);
    if (record->cutback.until > 0)
        tb_json_add_uint(out, "until", record->cutback.until);
}

static void put_window(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_uint(out, "keeps", record->window_keeps);
}

static void put_repaired(tb_buf_t *out, const tb_record_t *record) {
    tb_json_add_uint(out, "set_aside", record->repair.set_aside);
    tb_json_add_string(out, "last_hash", record->repair.last_hash);
}

static void put_receipt(tb_buf_t *out, const tb_receipt_t *receipt) {
    tb_json_add_optional(out, "provider", receipt->provider);
    tb_json_add_optional(out, "provider_model", receipt->provider_model);
    if (receipt->lowered_limit > 0)
        tb_json_add_uint(out, "budget_limit", receipt->lowered_limit);
    if (receipt->has_cost)
        tb_json_add_billionths(out, "cost_usd", receipt->cost);
    if (receipt->estimated_cost > 0)
        tb_json_add_billionths(out, "estimated_usd", receipt->estimated_cost);
}

/* ---- Reading ---- */

/* The line, its list of blocks or calls, and each of those. A call's input is needed only as text.
 */
#define LINE_DEPTH 3

typedef struct {
    tb_source_t source;
    tb_record_t *record;
} line_t;

/* The original logged any JSON as a call's input. What is no object becomes {}. */
static void make_object(const line_t *line, tb_str_t *json) {
    if (!tb_json_object_text(line->record->pool, *json, json, &(tb_err_t){0}))
        *json = TB_STR("{}");
}

static tb_usage_t get_usage(const line_t *line) {
    const tb_json_t *usage = tb_json_get(line->source.json, "usage");
    return (tb_usage_t){
        .input_tokens = tb_json_get_count(usage, "input_tokens"),
        .output_tokens = tb_json_get_count(usage, "output_tokens"),
        .cached_input_tokens = tb_json_get_count(usage, "cached_input_tokens"),
        .cache_write_input_tokens = tb_json_get_count(usage, "cache_write_input_tokens"),
        .reasoning_tokens = tb_json_get_count(usage, "reasoning_tokens"),
        .cache_write_1h_input_tokens = tb_json_get_count(usage, "cache_write_1h_input_tokens")};
}

static bool get_message(const line_t *line) {
    tb_answer_t *answer = &line->record->message;
    tb_message_t *msg = &answer->msg;
    if (tb_role_parse(tb_json_get_string(line->source.json, "role")) == TB_ROLE_UNKNOWN)
        return tb_fail(line->source.err, "neither an event nor a user, assistant or tool message");
    if (!tb_message_get(&line->source, msg))
        return false;
    for (size_t i = 0; i < msg->call_count; i++)
        make_object(line, &msg->calls[i].input);
    answer->stop = tb_stop_parse(tb_json_get_string(line->source.json, "stop_reason"));
    answer->usage = get_usage(line);
    answer->reasoning = tb_source_text(&line->source, "reasoning");
    const tb_json_t *state = tb_json_get(line->source.json, "provider_state");
    return !tb_json_is(state, TB_JSON_OBJECT) ||
           tb_json_object_text(line->record->pool, state->span, &msg->provider_state,
                               line->source.err);
}

static bool get_turn(const line_t *line) {
    tb_record_t *record = line->record;
    record->start.client = tb_source_text(&line->source, "client");
    record->start.model = tb_source_text(&line->source, "model");
    record->start.request_id = tb_source_text(&line->source, "request_id");
    record->start.reply_to = tb_source_text(&line->source, "reply_to");
    record->start.agent = tb_source_text(&line->source, "agent");
    record->start.messages = tb_json_get_count(line->source.json, "messages");
    record->start.finish = tb_json_get_bool(line->source.json, "finish");
    record->start.is_partial = tb_json_get_bool(line->source.json, "partial");
    const tb_json_t *given = tb_json_get_given(line->source.json, "options");
    if (given) {
        tb_options_t *options = TB_NEW(record->pool, tb_options_t, 1);
        /* The turn is over, so an option of a later version does no harm. */
        (void)tb_options_get(record->pool, given, options, &(tb_err_t){0});
        record->start.options = options;
    }
    return true;
}

static bool get_request(const line_t *line) {
    line->record->start.client = tb_source_text(&line->source, "client");
    line->record->start.model = tb_source_text(&line->source, "model");
    return true;
}

static bool get_relayed_calls(const line_t *line) {
    tb_relayed_record_t *relayed = line->record->relayed;
    tb_message_t msg;
    if (!tb_message_get(&line->source, &msg))
        return false;
    for (size_t i = 0; i < msg.call_count; i++)
        make_object(line, &msg.calls[i].input);
    relayed->calls = msg.calls;
    relayed->call_count = msg.call_count;
    return true;
}

static bool get_system(const line_t *line) {
    line->record->system = tb_source_text(&line->source, "text");
    return true;
}

static bool get_tools(const line_t *line) {
    tb_record_t *record = line->record;
    if (!tb_tools_get(&line->source, &record->tools.items, &record->tools.count))
        return false;
    for (size_t i = 0; i < record->tools.count; i++)
        make_object(line, &record->tools.items[i].parameters);
    return true;
}

static bool get_ending(const line_t *line) {
    line->record->ending.error = (tb_turn_error_t){
        .code = tb_json_get_int32(line->source.json, "code"),
        .kind = tb_error_kind_parse(tb_json_get_string(line->source.json, "kind")),
        .origin = tb_error_origin_parse(tb_json_get_string(line->source.json, "origin")),
        .retry_after_ms = (uint32_t)tb_json_get_count(line->source.json, "retry_after_ms"),
        .has_waited = tb_json_get_bool(line->source.json, "waited"),
        .remedy = tb_cutbacks_get(line->source.json, "remedy") & TB_REMEDIES,
        .message = tb_source_text(&line->source, "message"),
        .has_begun = tb_json_get(line->source.json, "usage") != NULL,
        .usage = get_usage(line)};
    line->record->ending.is_unsent = tb_json_get_bool(line->source.json, "unsent");
    line->record->ending.ends_task = tb_json_get_bool(line->source.json, "task");
    line->record->ending.text = tb_source_text(&line->source, "text");
    line->record->ending.estimated_tokens =
        tb_json_get_count(line->source.json, "estimated_tokens");
    return !line->record->relayed || get_relayed_calls(line);
}

static bool get_fallback(const line_t *line) {
    line->record->ending.failed_model = tb_source_text(&line->source, "from");
    line->record->ending.next_model = tb_source_text(&line->source, "to");
    return get_ending(line);
}

static bool get_dropped(const line_t *line) {
    line->record->dropped.since = tb_json_get_count(line->source.json, "since");
    line->record->dropped.until = tb_json_get_count(line->source.json, "until");
    for (tb_drop_reason_t reason = 0; reason < TB_COUNT(drop_reasons); reason++)
        if (tb_str_is(tb_json_get_string(line->source.json, "reason"), drop_reasons[reason]))
            line->record->dropped.reason = reason;
    return true;
}

static bool get_cutback(const line_t *line) {
    const tb_json_t *json = line->source.json;
    line->record->cutback = (tb_cutback_plan_t){.trial = tb_cutbacks_get(json, "trial"),
                                                .lasting = tb_cutbacks_get(json, "lasting"),
                                                .keeps = tb_json_get_count(json, "keeps"),
                                                .until = tb_json_get_count(json, "until")};
    return true;
}

static bool get_window(const line_t *line) {
    line->record->window_keeps = tb_json_get_count(line->source.json, "keeps");
    return true;
}

static bool get_repaired(const line_t *line) {
    line->record->repair.set_aside = tb_json_get_count(line->source.json, "set_aside");
    line->record->repair.last_hash = tb_source_text(&line->source, "last_hash");
    return true;
}

/* ---- Lines ---- */

enum { IN_OWN_TURNS = 1, IN_RELAYED_TURNS = 2, IN_BOTH = 3 };

static const struct {
    const char *event;
    int occurs;
    void (*put)(tb_buf_t *out, const tb_record_t *record);
    bool (*get)(const line_t *line);
} kinds[TB_RECORD_OTHER] = {
    [TB_RECORD_MESSAGE] = {"", IN_BOTH, put_message, get_message},
    [TB_RECORD_TURN] = {"turn", IN_OWN_TURNS, put_turn, get_turn},
    [TB_RECORD_SYSTEM] = {"system", IN_OWN_TURNS, put_system, get_system},
    [TB_RECORD_TOOLS] = {"tools", IN_OWN_TURNS, put_tools, get_tools},
    [TB_RECORD_FAILED] = {"failed", IN_BOTH, put_ending, get_ending},
    [TB_RECORD_CANCELLED] = {"cancelled", IN_BOTH, put_ending, get_ending},
    [TB_RECORD_FALLBACK] = {"fallback", IN_BOTH, put_fallback, get_fallback},
    [TB_RECORD_DROPPED] = {"dropped", IN_OWN_TURNS, put_dropped, get_dropped},
    [TB_RECORD_WINDOW] = {"window", IN_OWN_TURNS, put_window, get_window},
    [TB_RECORD_CUTBACK] = {"cutback", IN_OWN_TURNS, put_cutback, get_cutback},
    [TB_RECORD_RESET] = {"reset", IN_OWN_TURNS, NULL, NULL},
    [TB_RECORD_REPAIRED] = {"repaired", IN_OWN_TURNS, put_repaired, get_repaired},
    [TB_RECORD_REQUEST] = {"request", IN_RELAYED_TURNS, put_request, get_request},
    [TB_RECORD_CALLS] = {"calls", IN_RELAYED_TURNS, NULL, get_relayed_calls},
};

const char *tb_record_event_name(const tb_record_t *record) {
    return record->type < TB_RECORD_OTHER ? kinds[record->type].event : "unknown";
}

void tb_record_encode(tb_buf_t *out, const tb_record_t *record, const char *time) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "ts", time);
        tb_json_add_optional(out, "event", tb_str(kinds[record->type].event));
        if (kinds[record->type].put)
            kinds[record->type].put(out, record);
        if (record->receipt)
            put_receipt(out, record->receipt);
        if (record->relayed)
            tb_relayed_record_put(out, record);
        tb_json_add_uint(out, "v", record->relayed ? TB_RELAYED_LOG_VERSION : TB_LOG_VERSION);
        tb_json_add_uint(out, "turn", record->turn);
    }
    tb_buf_puts(out, "\n");
}

static tb_record_type_t type_of(tb_str_t event, bool is_relayed) {
    for (tb_record_type_t type = 0; type < TB_RECORD_OTHER; type++)
        if (tb_str_is(event, kinds[type].event) &&
            (kinds[type].occurs & (is_relayed ? IN_RELAYED_TURNS : IN_OWN_TURNS)))
            return type;
    return TB_RECORD_OTHER;
}

static uint64_t get_billionths(const line_t *line, const char *key) {
    const double amount = tb_json_number(tb_json_get(line->source.json, key));
    return amount > 0 && amount < 1e9 ? (uint64_t)(amount * 1e9 + 0.5) : 0;
}

static void get_receipt(const line_t *line) {
    const tb_json_t *json = line->source.json;
    const tb_receipt_t receipt = {.provider = tb_json_get_string(json, "provider"),
                                  .provider_model = tb_json_get_string(json, "provider_model"),
                                  .has_cost = tb_json_get_given(json, "cost_usd") != NULL,
                                  .cost = get_billionths(line, "cost_usd"),
                                  .estimated_cost = get_billionths(line, "estimated_usd"),
                                  .lowered_limit =
                                      (uint32_t)tb_json_get_count(json, "budget_limit")};
    if (receipt.provider.len > 0 || receipt.has_cost)
        tb_record_set_receipt(line->record, &receipt);
}

static bool get_members(const line_t *line) {
    tb_record_t *record = line->record;
    if (record->type == TB_RECORD_OTHER || !kinds[record->type].get)
        return true;
    get_receipt(line);
    return kinds[record->type].get(line) &&
           (!record->relayed || tb_relayed_record_get(&line->source, record));
}

static const tb_record_t *decode(const tb_json_t *root, tb_err_t *err) {
    const uint64_t version = tb_json_get_count(root, "v"), turn = tb_json_get_count(root, "turn");
    if (version > TB_RELAYED_LOG_VERSION) {
        tb_err_set(
            err, "written in format %" PRIu64 " by a later version of tightbeam; use that version",
            version);
        return NULL;
    }
    const bool is_relayed = version == TB_RELAYED_LOG_VERSION;
    const tb_record_type_t type = type_of(tb_json_get_string(root, "event"), is_relayed);
    tb_record_t *record =
        is_relayed ? tb_relayed_record_new(type, turn) : tb_record_new(type, turn);
    record->time = tb_pool_copy(record->pool, tb_json_get_string(root, "ts"));
    if (get_members(&(line_t){{record->pool, root, err}, record}))
        return record;
    tb_record_free(record);
    return NULL;
}

const tb_record_t *tb_record_decode(tb_str_t line, tb_err_t *err) {
    /* We write only UTF-8, so repairing other bytes would hide that the file was saved wrongly. */
    if (!tb_utf8_valid(line)) {
        tb_err_set(err, "not UTF-8, as a log must be");
        return NULL;
    }
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, LINE_DEPTH, err);
    const tb_record_t *record = root ? decode(root, err) : NULL;
    line = tb_str_trim(line);
    if (!root && !(tb_str_starts(line, "{") && tb_str_take_end(&line, "}")))
        tb_err_set(err,
                   "%s: each line must be one whole object, which it is not if a comma follows it, "
                   "or a list, fence or comment is around it",
                   err->text);
    tb_pool_free(pool);
    return record;
}

bool tb_record_is_later(tb_str_t line) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1, &(tb_err_t){0});
    const bool later = tb_json_get_count(root, "v") > TB_RELAYED_LOG_VERSION;
    tb_pool_free(pool);
    return later;
}
