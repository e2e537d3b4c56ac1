#include "provider/builder.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "protocol/thoughts.h"
#include "provider/partial_call.h"
#include "provider/stop_filter.h"
#include "provider/think_tags.h"
#include "json/json.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

typedef struct buffer {
    tb_buf_t bytes; /* First, so that a pointer to it is also one to the whole. */
    tb_joiner_t joiner;
    struct buffer *next;
} buffer_t;

/* A tool of the request. `alias` is the name that the model knows. */
typedef struct alias {
    struct alias *next;
    tb_str_t alias, name;
} alias_t;

struct tb_builder {
    tb_pool_t *pool;
    tb_sink_t *sink;
    void *ctx;
    alias_t *aliases;
    tb_property_names_t property_names;
    buffer_t *buffers;
    tb_buf_t text;
    tb_joiner_t text_joiner;
    tb_think_tags_t think_tags;
    tb_str_t *stop_sequences; /* The request's. */
    size_t stop_sequence_count;
    tb_str_t providers_stop_sequence;
    tb_stop_filter_t stop_filter;
    bool allows_one_call, shows_reasoning;
    tb_joiner_t reasoning_joiner;
    tb_buf_t reasoning;    /* Its start, for the log. */
    size_t reasoning_size; /* Of what has been passed on. */
    tb_str_t notice;
    tb_buf_t joined; /* The latest result of a joiner. */
    tb_buf_t unsent; /* The latest input for the sink. */
    tb_partial_call_t *calls;
    /* The call whose input is being passed on. Later calls wait for it to close. */
    tb_partial_call_t *current;
    size_t call_count;
    size_t size;
    tb_usage_t usage;
    tb_turn_error_t refusal;
    tb_str_t lost_call_reason;
    bool begun, cut_short, ended;
    tb_event_t ending;

    /* For an observer. */
    tb_log_need_t need;
    size_t text_taken;
    bool has_changed_call;
    tb_call_part_t *parts; /* Has room for `part_capacity`. */
    size_t part_capacity;
    tb_buf_t output; /* A JSON array without its closing bracket, or empty. */
    tb_buf_t notes;
};

tb_builder_t *tb_builder_new(tb_pool_t *pool, tb_sink_t *sink, void *ctx) {
    tb_builder_t *builder = TB_NEW(pool, tb_builder_t, 1);
    *builder = (tb_builder_t){.pool = pool, .sink = sink, .ctx = ctx};
    return builder;
}

void tb_builder_free(tb_builder_t *builder) {
    for (buffer_t *buffer = builder->buffers; buffer; buffer = buffer->next)
        tb_buf_free(&buffer->bytes);
    for (tb_partial_call_t *call = builder->calls; call; call = call->next)
        tb_buf_free(&call->args.text);
    tb_think_tags_free(&builder->think_tags);
    tb_stop_filter_free(&builder->stop_filter);
    tb_buf_free(&builder->text);
    tb_buf_free(&builder->reasoning);
    tb_property_names_free(&builder->property_names);
    tb_buf_free(&builder->joined);
    tb_buf_free(&builder->unsent);
    tb_buf_free(&builder->output);
    tb_buf_free(&builder->notes);
    free(builder->parts);
}

bool tb_builder_observes(const tb_builder_t *builder) {
    return !builder->sink;
}

void tb_builder_alias(tb_builder_t *builder, tb_str_t alias, tb_str_t name) {
    alias_t *row = TB_NEW(builder->pool, alias_t, 1);
    row->next = builder->aliases;
    row->alias = tb_pool_copy(builder->pool, alias);
    row->name = tb_pool_copy(builder->pool, name);
    builder->aliases = row;
}

tb_property_names_t *tb_builder_property_names(tb_builder_t *builder) {
    builder->property_names.pool = builder->pool;
    return &builder->property_names;
}

void tb_builder_expect(tb_builder_t *builder, const tb_assignment_t *assignment) {
    builder->shows_reasoning = assignment->options.shows_reasoning && !tb_builder_observes(builder);
    tb_think_tags_expect(&builder->think_tags, assignment);
    for (size_t i = 0; i < assignment->tool_count; i++)
        tb_builder_alias(builder, assignment->tools[i].name, assignment->tools[i].name);
}

void tb_builder_expect_stop_sequences(tb_builder_t *builder, const tb_options_t *options) {
    builder->stop_sequence_count = options->stop_sequence_count;
    builder->stop_sequences = TB_NEW(builder->pool, tb_str_t, options->stop_sequence_count);
    for (size_t i = 0; i < options->stop_sequence_count; i++)
        builder->stop_sequences[i] = tb_pool_copy(builder->pool, options->stop_sequences[i]);
}

void tb_builder_apply_stop_sequences(tb_builder_t *builder) {
    builder->stop_filter.sequences = builder->stop_sequences;
    builder->stop_filter.count = builder->stop_sequence_count;
}

void tb_builder_note_stop_sequence(tb_builder_t *builder, tb_str_t named) {
    for (size_t i = 0; i < builder->stop_sequence_count; i++)
        if (tb_str_eq(builder->stop_sequences[i], named))
            builder->providers_stop_sequence = builder->stop_sequences[i];
}

void tb_builder_allow_one_call(tb_builder_t *builder) {
    builder->allows_one_call = true;
}

void tb_builder_add_notice(tb_builder_t *builder, tb_str_t note) {
    builder->notice = tb_pool_printf(builder->pool, "%.*s%s%.*s", TB_FMT(builder->notice),
                                     builder->notice.len > 0 ? "; " : "", TB_FMT(note));
}

static const alias_t *find_alias(const tb_builder_t *builder, tb_str_t name) {
    const alias_t *row = builder->aliases;
    while (row && !tb_str_eq(row->alias, name))
        row = row->next;
    return row;
}

bool tb_builder_has_tool(const tb_builder_t *builder, tb_str_t name) {
    return find_alias(builder, name) != NULL;
}

bool tb_builder_has_longer_tool(const tb_builder_t *builder, tb_str_t start) {
    for (const alias_t *row = builder->aliases; row; row = row->next)
        if (row->alias.len > start.len && tb_str_eq(start, (tb_str_t){row->alias.ptr, start.len}))
            return true;
    return false;
}

void tb_builder_end_with_error(tb_builder_t *builder, const tb_turn_error_t *error) {
    if (builder->ended)
        return;
    builder->ended = true;
    builder->ending = (tb_event_t){.type = TB_EVENT_ERROR, .error = *error};
    builder->ending.error.message = tb_pool_copy(builder->pool, error->message);
    builder->ending.error.has_begun |= builder->begun;
    builder->ending.error.usage = builder->usage;
}

void tb_builder_reject(tb_builder_t *builder, const tb_turn_error_t *error) {
    if (!tb_builder_observes(builder)) {
        tb_builder_end_with_error(builder, error);
        return;
    }
    tb_str_t note = error->message;
    tb_str_take_end(&note, "; try again");
    const tb_str_t notes = tb_buf_str(&builder->notes);
    if (notes.len > TB_ERROR_TEXT_MAX ||
        (notes.len > 0 && memmem(notes.ptr, notes.len, note.ptr, note.len)))
        return;
    tb_buf_puts(&builder->notes, notes.len > 0 ? "; " : "");
    tb_buf_add(&builder->notes, note);
}

__attribute__((format(printf, 3, 0))) static void
fail(tb_builder_t *builder, tb_error_origin_t origin, const char *format, va_list args) {
    char text[TB_ERROR_TEXT_MAX];
    vsnprintf(text, sizeof text, format, args);
    const tb_turn_error_t error = {502, .origin = origin, .message = tb_str(text)};
    if (origin == TB_FROM_PROVIDER)
        tb_builder_reject(builder, &error);
    else
        tb_builder_end_with_error(builder, &error);
}

void tb_builder_fail(tb_builder_t *builder, const char *format, ...) {
    va_list args;
    va_start(args, format);
    fail(builder, TB_FROM_PROVIDER, format, args);
    va_end(args);
}

void tb_builder_over_limit(tb_builder_t *builder, const char *format, ...) {
    va_list args;
    va_start(args, format);
    fail(builder, TB_FROM_TIGHTBEAM, format, args);
    va_end(args);
}

const tb_event_t *tb_builder_ending(const tb_builder_t *builder) {
    return builder->ended ? &builder->ending : NULL;
}

void tb_builder_refuse(tb_builder_t *builder, int32_t code, tb_error_kind_t kind, tb_str_t reason) {
    builder->refusal = (tb_turn_error_t){
        code, kind, .origin = TB_FROM_PROVIDER,
        .message =
            tb_pool_printf(builder->pool, "the provider stopped the answer with a refusal (%.*s)",
                           TB_FMT(reason))};
}

void tb_builder_begin(tb_builder_t *builder) {
    builder->begun = true;
}

tb_usage_t *tb_builder_usage(tb_builder_t *builder) {
    return &builder->usage;
}

static bool fits(tb_builder_t *builder, size_t size) {
    if (size > TB_ANSWER_MAX)
        tb_builder_over_limit(builder,
                              "the answer is larger than the limit of %zu MiB; lower max-tokens",
                              TB_ANSWER_MAX / TB_MIB);
    return !builder->ended;
}

static bool count_bytes(tb_builder_t *builder, size_t more) {
    builder->size += more;
    return fits(builder, builder->size);
}

tb_buf_t *tb_builder_buffer(tb_builder_t *builder) {
    buffer_t *buffer = TB_NEW(builder->pool, buffer_t, 1);
    buffer->next = builder->buffers;
    builder->buffers = buffer;
    return &buffer->bytes;
}

void tb_builder_keep(tb_builder_t *builder, tb_buf_t *buffer, tb_str_t bytes) {
    if (count_bytes(builder, bytes.len))
        tb_buf_add(buffer, bytes);
}

/* An agent that reads the provider's bytes itself joins surrogates, but decodes each event's UTF-8
 * alone. An observer does the same, so that the log has the text which the agent will send back. */
static tb_str_t join(tb_builder_t *builder, tb_joiner_t *joiner, const tb_json_t *delta) {
    return tb_joiner_add(joiner, delta, !tb_builder_observes(builder), &builder->joined);
}

void tb_builder_keep_delta(tb_builder_t *builder, tb_buf_t *buffer, const tb_json_t *delta) {
    tb_builder_keep(builder, buffer, join(builder, &((buffer_t *)buffer)->joiner, delta));
}

void tb_builder_hold(tb_builder_t *builder) {
    builder->need = TB_NEEDS_ENDING;
}

/* ---- Reasoning ---- */

void tb_builder_reasoning(tb_builder_t *builder, tb_str_t text) {
    if (!builder->ended)
        tb_buf_add(&builder->reasoning,
                   tb_utf8_cut(text, TB_LOGGED_REASONING_MAX - builder->reasoning.len));
    if (!builder->shows_reasoning || text.len == 0 || builder->stop_filter.has_stopped)
        return;
    builder->reasoning_size += text.len;
    if (fits(builder, builder->reasoning_size))
        builder->sink(builder->ctx, &(tb_event_t){.type = TB_EVENT_REASONING, .text = text});
}

void tb_builder_reasoning_delta(tb_builder_t *builder, const tb_json_t *delta) {
    tb_builder_reasoning(builder, join(builder, &builder->reasoning_joiner, delta));
}

/* ---- Text ---- */

/* `text` comes from the filter of think tags, so the reasoning before it goes first. */
static void pass_text_on(tb_builder_t *builder, tb_str_t text, bool is_last) {
    tb_builder_reasoning(builder, tb_buf_str(&builder->think_tags.reasoning));
    builder->think_tags.reasoning.len = 0;
    text = tb_stop_filter_add(&builder->stop_filter, text, is_last);
    if (text.len == 0 || builder->ended)
        return;
    tb_buf_add(&builder->text, text);
    if (!tb_builder_observes(builder))
        builder->sink(builder->ctx, &(tb_event_t){.type = TB_EVENT_TEXT, .text = text});
}

static tb_str_t add_text(tb_builder_t *builder, tb_str_t text) {
    const size_t before = builder->text.len;
    if (text.len > 0 && count_bytes(builder, text.len))
        pass_text_on(builder, tb_think_tags_add(&builder->think_tags, text), false);
    return tb_str_skip(tb_buf_str(&builder->text), before);
}

/* `text` starts with a whole character, so it has the one that a delta left unfinished. */
tb_str_t tb_builder_text(tb_builder_t *builder, tb_str_t text) {
    builder->text_joiner = (tb_joiner_t){0};
    return add_text(builder, text);
}

tb_str_t tb_builder_text_delta(tb_builder_t *builder, const tb_json_t *delta) {
    return add_text(builder, join(builder, &builder->text_joiner, delta));
}

tb_str_t tb_builder_end_text(tb_builder_t *builder) {
    const size_t before = builder->text.len;
    add_text(builder, tb_joiner_end(&builder->text_joiner));
    pass_text_on(builder, tb_think_tags_end(&builder->think_tags), true);
    return tb_str_skip(tb_buf_str(&builder->text), before);
}

/* ---- Calls ---- */

static void announce(tb_builder_t *builder, tb_partial_call_t *call) {
    const tb_event_t start = {TB_EVENT_CALL_START,
                              .call = {.id = call->call.id, .name = call->call.name}};
    if (!call->announced)
        builder->sink(builder->ctx, &start);
    call->announced = true;
}

static void send_input(tb_builder_t *builder, tb_str_t input) {
    input = tb_property_names_restore(&builder->property_names, input);
    if (input.len > 0)
        builder->sink(builder->ctx, &(tb_event_t){.type = TB_EVENT_CALL_INPUT, .text = input});
}

static void pass_input_on(tb_builder_t *builder, tb_partial_call_t *call, size_t len) {
    builder->unsent.len = 0;
    tb_arguments_take(&call->args, len, &builder->unsent);
    send_input(builder, tb_buf_str(&builder->unsent));
}

/* Not while more of its name may come, or while it may prove to be a repeat. */
static bool can_announce(const tb_builder_t *builder, const tb_partial_call_t *call) {
    const tb_str_t name = call->call.name;
    const bool has_whole_name =
        call->closed || tb_partial_call_has_input(call) ||
        (tb_builder_has_tool(builder, name) && !tb_builder_has_longer_tool(builder, name));
    return name.len > 0 && has_whole_name && !tb_partial_call_may_repeat(builder->calls, call);
}

/* A fragment of input does not name its call, so a call is announced only once the call before it
 * is closed and passed on. What still waits at the end is passed on by tb_builder_settle. */
static void pass_calls_on(tb_builder_t *builder) {
    for (tb_partial_call_t *call; !builder->ended && (call = builder->current) &&
                                  (call->announced || can_announce(builder, call));) {
        announce(builder, call);
        if (!call->closed && tb_property_names_any(&builder->property_names))
            return;
        pass_input_on(builder, call, tb_arguments_settled_len(&call->args));
        if (!call->closed || !call->next || !can_announce(builder, call->next))
            return;
        if (tb_str_is(tb_buf_str(&call->args.text), "{}"))
            pass_input_on(builder, call, call->args.text.len);
        if (call->args.taken == 0 && tb_partial_call_has_input(call))
            return;
        builder->current = call->next;
    }
}

/* If a call changes after it was closed, the log may have it in its earlier form. */
static void report_change(tb_builder_t *builder, tb_partial_call_t *call, bool was_closed) {
    if (!tb_builder_observes(builder)) {
        pass_calls_on(builder);
        return;
    }
    call->has_changed = builder->has_changed_call = true;
    if (was_closed)
        tb_builder_hold(builder);
    else if (call->closed && builder->need == TB_NEEDS_NOTHING)
        builder->need = TB_NEEDS_CALLS;
}

tb_partial_call_t *tb_builder_call(tb_builder_t *builder, tb_str_t id, uint64_t position) {
    tb_partial_call_t *call = TB_NEW(builder->pool, tb_partial_call_t, 1);
    call->given_id = tb_pool_copy(builder->pool, tb_utf8_cut(id, TB_LABEL_MAX));
    call->position = position;
    if (++builder->call_count > TB_CALLS_MAX)
        tb_builder_over_limit(builder, "the answer has more tool calls than the limit of %d",
                              TB_CALLS_MAX);
    if (builder->allows_one_call && builder->call_count == 2)
        tb_builder_add_notice(builder, TB_STR("the model's calls after its first were left out, "
                                              "since only one is allowed"));
    call->is_dropped =
        builder->stop_filter.has_stopped || (builder->allows_one_call && builder->calls);
    if (builder->ended || call->is_dropped)
        return call;
    bool usable = id.len > 0 && id.len <= TB_LABEL_MAX && tb_str_is_visible(id);
    tb_partial_call_t **place = &builder->calls;
    for (; *place; place = &(*place)->next)
        usable = usable && !tb_str_eq((*place)->call.id, id);
    *place = call;
    call->call.id = usable || tb_builder_observes(builder)
                        ? call->given_id
                        : tb_pool_printf(builder->pool, "call_%.24s", tb_random_id().hex);
    if (!builder->current)
        builder->current = call;
    count_bytes(builder, call->call.id.len);
    report_change(builder, call, false);
    return call;
}

void tb_builder_name(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t name) {
    if (call->call.name.len == 0 && name.len > 0)
        tb_builder_rename(builder, call, name);
}

void tb_builder_rename(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t name) {
    if (tb_builder_observes(builder))
        name = tb_utf8_cut(name, TB_LABEL_MAX);
    if (name.len > TB_LABEL_MAX)
        tb_builder_over_limit(builder,
                              "the model called a tool whose name is over the limit of %d bytes",
                              TB_LABEL_MAX);
    const alias_t *row = find_alias(builder, name);
    if (!count_bytes(builder, row ? row->name.len : name.len))
        return;
    call->call.name = row ? row->name : tb_pool_copy(builder->pool, name);
    report_change(builder, call, call->closed);
}

static void observe_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t fragment) {
    tb_arguments_append(&call->args, fragment);
    if (call->takes_text)
        return;
    call->closed = call->closed || call->args.syntax.is_whole;
    /* Some clients run a call once its input is any JSON, and we only see where an object ends. */
    if (!call->closed && call->args.syntax.depth == 0 && tb_str_trim(fragment).len > 0)
        tb_builder_hold(builder);
}

void tb_builder_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t fragment) {
    if (fragment.len == 0 || call->is_dropped || !count_bytes(builder, fragment.len))
        return;
    const bool was_closed = call->closed;
    if (tb_builder_observes(builder)) {
        observe_input(builder, call, fragment);
    } else {
        const size_t counted = call->args.text.len + fragment.len;
        tb_arguments_add(&call->args, fragment);
        builder->size -= counted - call->args.text.len;
        call->closed = call->args.syntax.is_whole;
    }
    report_change(builder, call, was_closed);
}

void tb_builder_input_delta(tb_builder_t *builder, tb_partial_call_t *call,
                            const tb_json_t *delta) {
    tb_builder_input(builder, call, join(builder, &call->joiner, delta));
}

void tb_builder_whole_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t input) {
    const tb_str_t known = tb_buf_str(&call->args.text);
    if (input.len == 0 || builder->ended)
        return;
    if (known.len > input.len || !tb_str_eq(known, (tb_str_t){input.ptr, known.len})) {
        tb_arguments_replace(&call->args, TB_STR(""));
        call->is_replaced = true;
    }
    tb_builder_input(builder, call, tb_str_skip(input, call->args.text.len));
}

void tb_builder_close(tb_builder_t *builder, tb_partial_call_t *call) {
    if (tb_builder_observes(builder) && !call->takes_text && !tb_partial_call_has_input(call))
        tb_builder_input(builder, call, TB_STR("{}"));
    if (call->closed)
        return;
    call->closed = true;
    report_change(builder, call, false);
}

void tb_builder_lost_call(tb_builder_t *builder, tb_str_t reason) {
    if (tb_builder_observes(builder) || !builder->aliases)
        tb_builder_fail(builder, "the provider gave the answer up (%.*s); try again",
                        TB_FMT(reason));
    else if (builder->lost_call_reason.len == 0)
        builder->lost_call_reason = tb_pool_copy(builder->pool, reason);
}

/* ---- The end of the answer ---- */

static bool is_readable(const tb_partial_call_t *call) {
    return call->call.name.len > 0 && call->fault.len == 0;
}

/* Empty input means {} only if another call followed. Otherwise the token limit may have come
 * first. */
static void drop_half_written_calls(tb_builder_t *builder) {
    bool is_past_cut = false;
    for (tb_partial_call_t *call = builder->calls; call; call = call->next) {
        const bool maybe_unwritten =
            tb_str_trim(tb_buf_str(&call->args.text)).len == 0 && !(call->closed && call->next);
        is_past_cut |= !call->is_dropped && (!is_readable(call) || maybe_unwritten);
        call->is_dropped |= is_past_cut;
    }
}

/* An agent that gave the model no tools cannot be expected to answer a call. */
static void invalidate(tb_builder_t *builder, tb_partial_call_t *call) {
    const tb_str_t error =
        call->call.name.len == 0
            ? TB_STR("the model made a tool call with no name")
            : tb_pool_printf(builder->pool, "the arguments of the model's call of \"%s\" are %s",
                             call->call.name.ptr, call->fault.ptr);
    if (builder->aliases)
        tb_partial_call_invalidate(builder->pool, call, error);
    else
        tb_builder_fail(builder, "%s; try again", error.ptr);
}

static void add_lost_call(tb_builder_t *builder) {
    tb_partial_call_t *call = tb_builder_call(builder, TB_STR(""), 0);
    tb_partial_call_invalidate(builder->pool, call,
                               tb_pool_printf(builder->pool,
                                              "the provider could not read a tool call (%s)",
                                              builder->lost_call_reason.ptr));
}

/* If a call was announced and then cannot be read, all of its text follows, so that an agent which
 * reads only the deltas cannot read it either. */
static void pass_rest_on(tb_builder_t *builder, tb_partial_call_t *call) {
    const bool was_announced = call->announced;
    if (!call->is_dropped)
        announce(builder, call);
    if (was_announced && call->fault.len > 0)
        pass_input_on(builder, call, call->args.text.len);
    else if (call->args.taken > 0)
        pass_input_on(builder, call, tb_arguments_settled_len(&call->args));
    else if (!call->is_dropped &&
             (tb_partial_call_has_input(call) || !tb_str_is(call->call.input, "{}")))
        send_input(builder, call->call.input);
}

static void settle_calls(tb_builder_t *builder) {
    tb_partial_call_t *waiting = builder->current;
    builder->current = NULL;
    tb_partial_calls_read(builder->pool, builder->calls, builder->cut_short);
    if (builder->cut_short)
        drop_half_written_calls(builder);
    for (tb_partial_call_t *call = builder->calls; call; call = call->next)
        if (!call->is_dropped && !is_readable(call))
            invalidate(builder, call);
    if (builder->lost_call_reason.len > 0 && !builder->cut_short &&
        !builder->stop_filter.has_stopped)
        add_lost_call(builder);
    for (tb_partial_call_t *call = waiting ? waiting : builder->current; call && !builder->ended;
         call = call->next)
        pass_rest_on(builder, call);
}

void tb_builder_settle(tb_builder_t *builder, bool cut_short) {
    cut_short = cut_short && !builder->stop_filter.has_stopped;
    builder->cut_short = cut_short;
    if (builder->refusal.code)
        tb_builder_reject(builder, &builder->refusal);
    if (builder->ended)
        return;
    tb_builder_end_text(builder);
    for (buffer_t *buffer = builder->buffers; buffer; buffer = buffer->next)
        tb_builder_keep(builder, &buffer->bytes, tb_joiner_end(&buffer->joiner));
    if (!tb_builder_observes(builder))
        settle_calls(builder);
    else if (!cut_short)
        for (tb_partial_call_t *call = builder->calls; call; call = call->next)
            tb_builder_close(builder, call);
}

static void collect_calls(tb_builder_t *builder, tb_message_t *msg) {
    msg->calls = TB_NEW(builder->pool, tb_tool_call_t, builder->call_count);
    for (const tb_partial_call_t *partial = builder->calls; partial; partial = partial->next) {
        if (partial->is_dropped)
            continue;
        tb_tool_call_t call = partial->call;
        call.input = tb_property_names_restore(&builder->property_names, call.input);
        msg->calls[msg->call_count++] = call;
    }
}

/* The reasoning that streamed, unless the log will have it in the state or in the output. */
static tb_str_t unstored_reasoning(tb_builder_t *builder, tb_str_t provider_state) {
    const tb_str_t streamed = tb_buf_str(&builder->reasoning);
    if (tb_str_trim(streamed).len == 0)
        return TB_STR("");
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t output = {0};
    tb_buf_add(&output, tb_buf_str(&builder->output));
    tb_buf_puts(&output, "]");
    const tb_str_t stored =
        tb_readable_reasoning(pool, tb_json_read(pool, provider_state, &(tb_err_t){0}),
                              tb_json_read(pool, tb_buf_str(&output), &(tb_err_t){0}));
    const bool is_stored = stored.len >= tb_str_trim(streamed).len;
    tb_buf_free(&output);
    tb_pool_free(pool);
    return is_stored ? TB_STR("") : streamed;
}

void tb_builder_finish(tb_builder_t *builder, tb_str_t provider_state) {
    if (builder->ended)
        return;
    tb_message_t msg = {.role = TB_ASSISTANT};
    if (!tb_utf8_blank(tb_buf_str(&builder->text))) {
        msg.blocks = TB_NEW(builder->pool, tb_block_t, 1);
        msg.blocks[msg.block_count++].data = tb_buf_str(&builder->text);
    }
    if (!tb_builder_observes(builder))
        collect_calls(builder, &msg);
    tb_err_t err;
    if (provider_state.len > 0 &&
        !tb_json_object_text(builder->pool, provider_state, &msg.provider_state, &err))
        tb_builder_fail(builder, "the model's reasoning is %s; try again", err.text);
    if (!fits(builder, tb_message_size(&msg) + msg.provider_state.len))
        return;
    /* The calls decide the stop reason, since many servers report a plain stop after calls. */
    const bool has_calls =
        tb_builder_observes(builder) ? builder->calls != NULL : msg.call_count > 0;
    const tb_stop_t stop = builder->cut_short ? TB_MAX_TOKENS
                           : has_calls        ? TB_TOOL_USE
                                              : TB_END_TURN;
    builder->ended = true;
    builder->ending =
        (tb_event_t){.type = TB_EVENT_COMPLETE,
                     .answer = {msg, stop, builder->usage, .notice = builder->notice}};
    builder->ending.answer.reasoning = unstored_reasoning(builder, msg.provider_state);
    builder->ending.answer.stop_sequence = builder->stop_filter.has_stopped
                                               ? builder->stop_filter.found
                                               : builder->providers_stop_sequence;
}

/* ---- Observing ---- */

/* What tb_json_object_text refuses is kept as a string. */
void tb_builder_output(tb_builder_t *builder, tb_str_t json) {
    if (!tb_builder_observes(builder))
        return;
    tb_buf_t *out = &builder->output;
    const size_t before = out->len;
    if (before == 0)
        tb_json_open_array(out, NULL);
    tb_pool_t *pool = tb_pool_new();
    tb_str_t object;
    if (tb_json_object_text(pool, json, &object, &(tb_err_t){0}))
        tb_json_add_raw(out, NULL, object);
    else
        TB_JSON_IN_OBJECT (out, NULL)
            tb_json_add_string(out, "unreadable", json);
    tb_pool_free(pool);
    count_bytes(builder, out->len - before);
    if (builder->size > TB_ANSWER_MAX)
        out->len = before;
}

void tb_builder_forget_output(tb_builder_t *builder) {
    builder->size -= builder->output.len;
    builder->output.len = 0;
}

tb_log_need_t tb_builder_take_need(tb_builder_t *builder) {
    const tb_log_need_t need = builder->need;
    builder->need = TB_NEEDS_NOTHING;
    return need;
}

static tb_call_part_t take_part(tb_partial_call_t *call, uint32_t index) {
    const tb_call_part_t part = {
        .index = index,
        .id = call->announced ? TB_STR("") : call->call.id,
        .name = call->announced ? TB_STR("") : call->call.name,
        .input = tb_str_skip(tb_buf_str(&call->args.text), call->args.taken),
        .replaces = call->is_replaced,
        .is_closed = call->closed,
    };
    call->announced = call->call.name.len > 0;
    call->args.taken = call->args.text.len;
    call->has_changed = call->is_replaced = false;
    return part;
}

void tb_builder_take_changes(tb_builder_t *builder, tb_relay_data_t *data) {
    data->text = tb_str_skip(tb_buf_str(&builder->text), builder->text_taken);
    builder->text_taken = builder->text.len;
    size_t count = 0;
    uint32_t index = 0;
    for (tb_partial_call_t *call = builder->calls; call && builder->has_changed_call;
         call = call->next, index++) {
        if (!call->has_changed)
            continue;
        builder->parts =
            tb_grow(builder->parts, count, &builder->part_capacity, sizeof *builder->parts);
        builder->parts[count++] = take_part(call, index);
    }
    builder->has_changed_call = false;
    data->calls = builder->parts;
    data->call_count = count;
}

void tb_builder_describe_end(tb_builder_t *builder, tb_relay_end_t *end) {
    if (builder->output.len > 0)
        tb_json_close_array(&builder->output);
    end->output = tb_buf_str(&builder->output);
    end->note = tb_buf_str(&builder->notes);
}

size_t tb_builder_size(const tb_builder_t *builder) {
    return builder->size;
}

size_t tb_builder_memory(const tb_builder_t *builder) {
    return builder->size + builder->reasoning.len;
}
