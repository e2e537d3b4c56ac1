#include "provider/builder.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "json/json.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

struct tb_partial_call {
    tb_partial_call_t *next;
    tb_tool_call_t call; /* Without its input. */
    tb_buf_t *input;
    bool announced;
    size_t passed_on; /* How much of the input has gone to the sink. */
    bool closed;
    bool takes_text;
    bool has_changed, is_replaced; /* Since an observer's changes were last taken. */
    /* The state of the JSON syntax at the end of the input so far. */
    size_t depth;
    bool in_string, after_backslash;
};

typedef struct buffer {
    struct buffer *next;
    tb_buf_t bytes;
} buffer_t;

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
    tb_partial_call_t *calls;
    /* The call whose input is being passed on. Later calls wait for it to close. */
    tb_partial_call_t *current;
    size_t call_count;
    size_t size;
    tb_usage_t usage;
    tb_turn_error_t refusal;
    bool begun, ended;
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
    tb_buf_free(&builder->text);
    tb_property_names_free(&builder->property_names);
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

void tb_builder_end_with_error(tb_builder_t *builder, const tb_turn_error_t *error) {
    if (builder->ended)
        return;
    builder->ended = true;
    builder->ending = (tb_event_t){.type = TB_EVENT_ERROR, .error = *error};
    builder->ending.error.message = tb_pool_copy(builder->pool, error->message);
    builder->ending.error.has_begun = builder->begun;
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

void tb_builder_text(tb_builder_t *builder, tb_str_t text) {
    if (text.len == 0 || !count_bytes(builder, text.len))
        return;
    tb_buf_add(&builder->text, text);
    if (!tb_builder_observes(builder))
        builder->sink(builder->ctx, &(tb_event_t){.type = TB_EVENT_TEXT, .text = text});
}

void tb_builder_hold(tb_builder_t *builder) {
    builder->need = TB_NEEDS_ENDING;
}

/* A fragment of input does not name its call, so a call is announced only once the call before it
 * is closed. */
static void pass_calls_on(tb_builder_t *builder) {
    for (tb_partial_call_t *call;
         !builder->ended && (call = builder->current) && call->call.name.len > 0;) {
        if (!call->announced)
            builder->sink(builder->ctx,
                          &(tb_event_t){.type = TB_EVENT_CALL_START, .call = call->call});
        call->announced = true;
        const tb_str_t unsent = tb_str_skip(tb_buf_str(call->input), call->passed_on);
        if (!call->closed && tb_property_names_any(&builder->property_names))
            return;
        const tb_str_t text = tb_property_names_restore(&builder->property_names, unsent);
        if (text.len > 0)
            builder->sink(builder->ctx, &(tb_event_t){.type = TB_EVENT_CALL_INPUT, .text = text});
        call->passed_on += unsent.len;
        if (!call->closed || !call->next)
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

tb_partial_call_t *tb_builder_call(tb_builder_t *builder, tb_str_t id) {
    tb_partial_call_t *call = TB_NEW(builder->pool, tb_partial_call_t, 1);
    call->input = tb_builder_buffer(builder);
    if (++builder->call_count > TB_CALLS_MAX)
        tb_builder_over_limit(builder, "the answer has more tool calls than the limit of %d",
                              TB_CALLS_MAX);
    if (builder->ended)
        return call;
    bool usable = id.len > 0 && id.len <= TB_LABEL_MAX && tb_str_is_visible(id);
    tb_partial_call_t **place = &builder->calls;
    for (; *place; place = &(*place)->next)
        usable = usable && !tb_str_eq((*place)->call.id, id);
    *place = call;
    call->call.id = usable || tb_builder_observes(builder)
                        ? tb_pool_copy(builder->pool, tb_utf8_cut(id, TB_LABEL_MAX))
                        : tb_pool_printf(builder->pool, "call_%.24s", tb_random_id().hex);
    if (!builder->current)
        builder->current = call;
    count_bytes(builder, call->call.id.len);
    report_change(builder, call, false);
    return call;
}

void tb_builder_name(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t name) {
    if (call->call.name.len > 0 || name.len == 0)
        return;
    if (tb_builder_observes(builder))
        name = tb_utf8_cut(name, TB_LABEL_MAX);
    if (name.len > TB_LABEL_MAX)
        tb_builder_over_limit(builder,
                              "the model called a tool whose name is over the limit of %d bytes",
                              TB_LABEL_MAX);
    const alias_t *row = builder->aliases;
    while (row && !tb_str_eq(row->alias, name))
        row = row->next;
    if (!count_bytes(builder, row ? row->name.len : name.len))
        return;
    call->call.name = row ? row->name : tb_pool_copy(builder->pool, name);
    report_change(builder, call, call->closed);
}

/* Closes the call where its object ends. The input is validated when the answer ends. */
static void track_nesting(tb_partial_call_t *call, tb_str_t fragment) {
    for (size_t i = 0; i < fragment.len && !call->closed; i++) {
        const char c = fragment.ptr[i];
        if (call->after_backslash)
            call->after_backslash = false;
        else if (c == '"')
            call->in_string = !call->in_string;
        else if (call->in_string)
            call->after_backslash = c == '\\';
        else if (c == '{')
            call->depth++;
        else if (c == '}' && call->depth > 0)
            call->closed = --call->depth == 0;
    }
}

void tb_builder_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t fragment) {
    if (fragment.len == 0)
        return;
    const bool was_closed = call->closed;
    tb_builder_keep(builder, call->input, fragment);
    if (builder->ended)
        return;
    if (!call->takes_text)
        track_nesting(call, fragment);
    /* Some clients run a call once its input is any JSON, and we only see where an object ends. */
    if (!call->takes_text && !call->closed && call->depth == 0 && tb_str_trim(fragment).len > 0)
        tb_builder_hold(builder);
    report_change(builder, call, was_closed);
}

void tb_builder_whole_input(tb_builder_t *builder, tb_partial_call_t *call, tb_str_t input) {
    const tb_str_t known = tb_buf_str(call->input);
    if (input.len == 0 || builder->ended)
        return;
    if (known.len > input.len || !tb_str_eq(known, (tb_str_t){input.ptr, known.len})) {
        call->input->len = call->passed_on = call->depth = 0;
        call->in_string = call->after_backslash = false;
        call->is_replaced = true;
    }
    tb_builder_input(builder, call, tb_str_skip(input, call->input->len));
}

void tb_partial_call_takes_text(tb_partial_call_t *call) {
    call->takes_text = true;
}

void tb_builder_close(tb_builder_t *builder, tb_partial_call_t *call) {
    if (tb_builder_observes(builder) && !call->takes_text && call->input->len == 0)
        tb_builder_input(builder, call, TB_STR("{}"));
    if (call->closed)
        return;
    call->closed = true;
    report_change(builder, call, false);
}

bool tb_partial_call_is_closed(const tb_partial_call_t *call) {
    return call->closed;
}

static void collect_calls(tb_builder_t *builder, bool cut_short, tb_message_t *msg) {
    msg->calls = TB_NEW(builder->pool, tb_tool_call_t, builder->call_count);
    for (tb_partial_call_t *partial = builder->calls; partial && !builder->ended;
         partial = partial->next) {
        tb_tool_call_t call = partial->call;
        const tb_str_t input = tb_str_trim(tb_buf_str(partial->input));
        tb_err_t err;
        const bool valid = tb_json_object_text(builder->pool, input, &call.input, &err);
        /* Empty input means {} only if another call followed. Otherwise the token limit may have
         * come first. */
        const bool maybe_unwritten = input.len == 0 && !(partial->closed && partial->next);
        if (cut_short && (!valid || maybe_unwritten || call.name.len == 0))
            return;
        if (call.name.len == 0)
            tb_builder_fail(builder, "the model made a tool call with no name; try again");
        else if (!valid)
            tb_builder_fail(builder,
                            "the arguments of the model's call of \"%s\" are %s; try again",
                            call.name.ptr, err.text);
        call.input = tb_property_names_restore(&builder->property_names, call.input);
        msg->calls[msg->call_count++] = call;
        tb_builder_close(builder, partial);
    }
}

void tb_builder_finish(tb_builder_t *builder, bool cut_short, tb_str_t provider_state) {
    if (builder->refusal.code)
        tb_builder_reject(builder, &builder->refusal);
    if (builder->ended)
        return;
    tb_message_t msg = {.role = TB_ASSISTANT};
    if (!tb_utf8_blank(tb_buf_str(&builder->text))) {
        msg.blocks = TB_NEW(builder->pool, tb_block_t, 1);
        msg.blocks[msg.block_count++].data = tb_buf_str(&builder->text);
    }
    if (!tb_builder_observes(builder))
        collect_calls(builder, cut_short, &msg);
    else if (!cut_short)
        for (tb_partial_call_t *call = builder->calls; call; call = call->next)
            tb_builder_close(builder, call);
    tb_err_t err;
    if (provider_state.len > 0 &&
        !tb_json_object_text(builder->pool, provider_state, &msg.provider_state, &err))
        tb_builder_fail(builder, "the model's reasoning is %s; try again", err.text);
    if (!fits(builder, tb_message_size(&msg) + msg.provider_state.len))
        return;
    /* The calls decide the stop reason, since many servers report a plain stop after calls. */
    const tb_stop_t stop = cut_short ? TB_MAX_TOKENS : builder->calls ? TB_TOOL_USE : TB_END_TURN;
    builder->ended = true;
    builder->ending =
        (tb_event_t){.type = TB_EVENT_COMPLETE, .answer = {msg, stop, builder->usage}};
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
        .input = tb_str_skip(tb_buf_str(call->input), call->passed_on),
        .replaces = call->is_replaced,
        .is_closed = call->closed,
    };
    call->announced = call->call.name.len > 0;
    call->passed_on = call->input->len;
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
