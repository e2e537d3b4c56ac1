#include "trace/otlp.h"

#include "core/crypto.h"
#include "core/utf8.h"
#include "core/version.h"
#include "history/layout.h"

#include <otlp.pb-c.h>
#include <unistd.h>

#define KIND_CLIENT 3
#define STATUS_ERROR 2
#define FLAG_KNOWS_IF_PARENT_IS_REMOTE 0x100U
#define FLAG_PARENT_IS_REMOTE 0x200U
#define NANOSECONDS(ms) ((uint64_t)(ms)*1000000)

/* ---- Attributes ---- */

typedef struct {
    tb_pool_t *pool;
    Pb__OtlpAttribute **items;
    size_t count;
} attributes_t;

static ProtobufCBinaryData bytes_of(tb_str_t text) {
    return (ProtobufCBinaryData){text.len, (uint8_t *)text.ptr};
}

/* A collector refuses a whole request for one string that is not UTF-8. */
static ProtobufCBinaryData string_of(tb_pool_t *pool, tb_str_t text) {
    return bytes_of(tb_utf8_repair(pool, text));
}

static Pb__OtlpValue *new_value(tb_pool_t *pool, Pb__OtlpValue__ValueCase type) {
    Pb__OtlpValue *value = TB_NEW(pool, Pb__OtlpValue, 1);
    pb__otlp_value__init(value);
    value->value_case = type;
    return value;
}

static Pb__OtlpValue *add(attributes_t *list, const char *key, Pb__OtlpValue__ValueCase type) {
    Pb__OtlpAttribute *attribute = TB_NEW(list->pool, Pb__OtlpAttribute, 1);
    pb__otlp_attribute__init(attribute);
    attribute->key = bytes_of(tb_str(key));
    attribute->value = new_value(list->pool, type);
    list->items = tb_pool_grow(list->pool, list->items, list->count, sizeof(Pb__OtlpAttribute *));
    list->items[list->count++] = attribute;
    return attribute->value;
}

/* Leaves an empty text out. */
static void add_text(attributes_t *list, const char *key, tb_str_t text) {
    if (text.len > 0)
        add(list, key, PB__OTLP_VALUE__VALUE_STRING_VALUE)->string_value =
            string_of(list->pool, text);
}

static void add_int(attributes_t *list, const char *key, uint64_t number) {
    add(list, key, PB__OTLP_VALUE__VALUE_INT_VALUE)->int_value =
        number < INT64_MAX ? (int64_t)number : INT64_MAX;
}

static void add_double(attributes_t *list, const char *key, double number) {
    add(list, key, PB__OTLP_VALUE__VALUE_DOUBLE_VALUE)->double_value = number;
}

static void add_list_of_one(attributes_t *list, const char *key, const char *text) {
    Pb__OtlpArray *array = TB_NEW(list->pool, Pb__OtlpArray, 1);
    pb__otlp_array__init(array);
    array->n_values = 1;
    array->values = TB_NEW(list->pool, Pb__OtlpValue *, 1);
    array->values[0] = new_value(list->pool, PB__OTLP_VALUE__VALUE_STRING_VALUE);
    array->values[0]->string_value = bytes_of(tb_str(text));
    add(list, key, PB__OTLP_VALUE__VALUE_ARRAY_VALUE)->array_value = array;
}

static void put_message(tb_buf_t *out, const ProtobufCMessage *message) {
    char *room = tb_buf_reserve(out, protobuf_c_message_get_packed_size(message));
    out->len += protobuf_c_message_pack(message, (uint8_t *)room);
}

/* ---- A span ---- */

static const char *operation_of(const tb_span_t *span) {
    return span->origin.operation ? span->origin.operation : "chat";
}

static tb_str_t requested_model(const tb_span_t *span) {
    return span->provider_model.len > 0 ? span->provider_model : tb_str(span->model);
}

static void add_error(attributes_t *list, const tb_span_error_t *error) {
    add_text(list, "error.type", tb_pool_printf(list->pool, "%d", (int)error->code));
    add_text(list, "tightbeam.error.kind", tb_str(tb_error_kind_names[error->kind]));
    add_text(list, "tightbeam.error.origin", tb_str(tb_error_origin_names[error->origin]));
}

static void add_usage(attributes_t *list, const tb_usage_t *usage) {
    const struct {
        const char *key;
        uint64_t tokens;
    } counts[] = {
        {"gen_ai.usage.input_tokens", usage->input_tokens},
        {"gen_ai.usage.output_tokens", usage->output_tokens},
        {"gen_ai.usage.cache_read.input_tokens", usage->cached_input_tokens},
        {"gen_ai.usage.cache_write.input_tokens", usage->cache_write_input_tokens},
        {"gen_ai.usage.reasoning.output_tokens", usage->reasoning_tokens},
    };
    for (size_t i = 0; i < TB_COUNT(counts); i++)
        if (counts[i].tokens > 0)
            add_int(list, counts[i].key, counts[i].tokens);
}

static void add_standard_attributes(attributes_t *list, const tb_span_t *span) {
    static const char *const finish_reasons[] = {
        [TB_END_TURN] = "stop", [TB_TOOL_USE] = "tool_call", [TB_MAX_TOKENS] = "length"};
    tb_str_t provider = span->provider.len > 0 ? span->provider : TB_STR("unknown");
    if (tb_str_is(provider, "gemini"))
        provider = TB_STR("gcp.gen_ai");
    add_text(list, "gen_ai.operation.name", tb_str(operation_of(span)));
    add_text(list, "gen_ai.provider.name", provider);
    add_text(list, "gen_ai.request.model", requested_model(span));
    add_text(list, "gen_ai.conversation.id", tb_str(span->conversation));
    if (span->stop != TB_STOP_NONE && !span->origin.operation) /* Only a chat has one. */
        add_list_of_one(list, "gen_ai.response.finish_reasons", finish_reasons[span->stop]);
    if (span->has_first_delta)
        add_double(list, "gen_ai.response.time_to_first_chunk", TB_SECONDS(span->first_delta));
    add_usage(list, &span->usage);
    if (span->outcome == TB_SPAN_FAILED)
        add_error(list, &span->error);
}

static void add_own_attributes(attributes_t *list, const tb_span_t *span) {
    static const char *const outcomes[] = {[TB_SPAN_COMPLETED] = "completed",
                                           [TB_SPAN_FAILED] = "failed",
                                           [TB_SPAN_CANCELLED] = "cancelled"};
    add_text(list, "tightbeam.client", tb_conversation_id_client(tb_str(span->conversation)));
    add_text(list, "tightbeam.conversation", tb_conversation_id_name(tb_str(span->conversation)));
    add_int(list, "tightbeam.turn", span->turn);
    add_text(list, "tightbeam.front_end", tb_str(span->origin.front_end));
    add_text(list, "tightbeam.outcome", tb_str(outcomes[span->outcome]));
    add_text(list, "tightbeam.model", tb_str(span->model));
    add_text(list, "tightbeam.requested_model", tb_str(span->named_model));
    if (span->has_cost)
        add_double(list, "tightbeam.cost_usd", (double)span->cost / 1e9);
}

static Pb__OtlpEvent *new_fallback_event(tb_pool_t *pool, const tb_span_fallback_t *fallback,
                                         tb_ms_t start) {
    attributes_t list = {.pool = pool};
    add_text(&list, "tightbeam.fallback.from", tb_str(fallback->from));
    add_text(&list, "tightbeam.fallback.to", tb_str(fallback->to));
    add_error(&list, &fallback->error);
    Pb__OtlpEvent *event = TB_NEW(pool, Pb__OtlpEvent, 1);
    pb__otlp_event__init(event);
    event->time_unix_nano = NANOSECONDS(start + fallback->after);
    event->name = bytes_of(TB_STR("tightbeam.fallback"));
    event->attributes = list.items;
    event->n_attributes = list.count;
    return event;
}

static ProtobufCBinaryData new_id(tb_pool_t *pool, size_t words) {
    uint64_t *id = TB_NEW(pool, uint64_t, words);
    for (size_t i = 0; i < words; i++)
        while (id[i] == 0) /* An id of zeros is not valid. */
            id[i] = tb_random_number();
    return (ProtobufCBinaryData){words * sizeof *id, (uint8_t *)id};
}

static void place_in_trace(tb_pool_t *pool, Pb__OtlpSpan *message,
                           const tb_trace_context_t *caller) {
    message->span_id = new_id(pool, 1);
    message->flags = TB_TRACE_SAMPLED | FLAG_KNOWS_IF_PARENT_IS_REMOTE;
    if (!caller->has_parent) {
        message->trace_id = new_id(pool, 2);
        return;
    }
    message->trace_id = bytes_of(TB_BYTES_OF(caller->trace_id));
    message->parent_span_id = bytes_of(TB_BYTES_OF(caller->parent_id));
    message->trace_state = bytes_of(tb_str(caller->state));
    message->flags |= caller->flags | FLAG_PARENT_IS_REMOTE;
}

void tb_otlp_put_span(tb_buf_t *out, const tb_span_t *span, tb_ms_t utc) {
    tb_pool_t *pool = tb_pool_new();
    const tb_ms_t start = utc - span->duration;
    attributes_t list = {.pool = pool};
    add_standard_attributes(&list, span);
    add_own_attributes(&list, span);
    Pb__OtlpEvent *events[TB_COUNT(span->fallbacks)];
    for (size_t i = 0; i < span->fallback_count; i++)
        events[i] = new_fallback_event(pool, &span->fallbacks[i], start);
    Pb__OtlpStatus failed = PB__OTLP_STATUS__INIT;
    failed.code = STATUS_ERROR;

    Pb__OtlpSpan message = PB__OTLP_SPAN__INIT;
    place_in_trace(pool, &message, &span->origin.caller);
    message.name = string_of(
        pool, tb_pool_printf(pool, "%s %.*s", operation_of(span), TB_FMT(requested_model(span))));
    message.kind = KIND_CLIENT;
    message.start_time_unix_nano = NANOSECONDS(start);
    message.end_time_unix_nano = NANOSECONDS(utc);
    message.attributes = list.items;
    message.n_attributes = list.count;
    message.events = events;
    message.n_events = span->fallback_count;
    message.status = span->outcome == TB_SPAN_FAILED ? &failed : NULL;
    put_message(out, &message.base);
    tb_pool_free(pool);
}

/* ---- A request ---- */

void tb_otlp_put_request(tb_buf_t *out, const tb_str_t *spans, size_t count) {
    tb_pool_t *pool = tb_pool_new();
    char host[HOST_NAME_MAX + 1] = "";
    gethostname(host, sizeof host - 1);
    attributes_t list = {.pool = pool};
    add_text(&list, "service.name", TB_STR("tightbeam"));
    add_text(&list, "service.version", TB_STR(TB_VERSION));
    add_text(&list, "host.name", tb_str(host));
    Pb__OtlpResource resource = PB__OTLP_RESOURCE__INIT;
    resource.attributes = list.items;
    resource.n_attributes = list.count;

    Pb__OtlpScope scope = PB__OTLP_SCOPE__INIT;
    scope.name = bytes_of(TB_STR("tightbeam"));
    scope.version = bytes_of(TB_STR(TB_VERSION));
    Pb__OtlpScopeSpans scope_spans = PB__OTLP_SCOPE_SPANS__INIT;
    scope_spans.scope = &scope;
    scope_spans.spans = TB_NEW(pool, ProtobufCBinaryData, count);
    scope_spans.n_spans = count;
    for (size_t i = 0; i < count; i++)
        scope_spans.spans[i] = bytes_of(spans[i]);

    Pb__OtlpResourceSpans resource_spans = PB__OTLP_RESOURCE_SPANS__INIT;
    resource_spans.resource = &resource;
    resource_spans.scope_spans = &scope_spans;
    Pb__OtlpRequest request = PB__OTLP_REQUEST__INIT;
    request.resource_spans = &resource_spans;
    put_message(out, &request.base);
    tb_pool_free(pool);
}

uint64_t tb_otlp_rejected_spans(tb_str_t response) {
    Pb__OtlpResponse *message =
        pb__otlp_response__unpack(NULL, response.len, (const uint8_t *)response.ptr);
    const int64_t rejected =
        message && message->partial_success ? message->partial_success->rejected_spans : 0;
    pb__otlp_response__free_unpacked(message, NULL);
    return rejected > 0 ? (uint64_t)rejected : 0;
}
