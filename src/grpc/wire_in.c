/* From bytes and the contract's messages to ours. */
#include "grpc/wire.h"
#include "history/pdf.h"

#include <errno.h>

/* Two bytes on the wire can unpack to a hundred, so memory is rationed by the message's size. */
typedef struct {
    tb_pool_t *pool;
    size_t left;
    bool is_spent;
} ration_t;

static void *take_ration(void *ctx, size_t size) {
    ration_t *ration = ctx;
    ration->is_spent |= size > ration->left;
    if (ration->is_spent)
        return NULL;
    ration->left -= size;
    return tb_pool_alloc_raw(ration->pool, size);
}

static void keep_in_pool(void *ctx, void *memory) {
    (void)ctx, (void)memory;
}

static void *unpack(ration_t ration, const ProtobufCMessageDescriptor *type, tb_str_t bytes) {
    ProtobufCAllocator allocator = {take_ration, keep_in_pool, &ration};
    void *message =
        protobuf_c_message_unpack(type, &allocator, bytes.len, tb_wire_bytes(bytes).data);
    errno = ration.is_spent ? E2BIG : 0;
    return message;
}

void *tb_wire_unpack(tb_pool_t *pool, const ProtobufCMessageDescriptor *type, tb_str_t bytes) {
    return unpack((ration_t){pool, .left = 2 * bytes.len + TB_UNPACKED_MARGIN}, type, bytes);
}

tb_block_t *tb_wire_to_blocks(tb_pool_t *pool, Pb__ContentBlock **in, size_t count) {
    tb_block_t *blocks = TB_NEW(pool, tb_block_t, count);
    for (size_t i = 0; i < count; i++) {
        if (in[i]->block_case == PB__CONTENT_BLOCK__BLOCK_TEXT)
            blocks[i] = (tb_block_t){.type = TB_TEXT, .data = tb_wire_str(in[i]->text->text)};
        else if (in[i]->block_case == PB__CONTENT_BLOCK__BLOCK_IMAGE)
            blocks[i] = (tb_block_t){.type = TB_IMAGE,
                                     .data = tb_wire_str(in[i]->image->data),
                                     .media_type = tb_wire_str(in[i]->image->media_type)};
        else if (in[i]->block_case == PB__CONTENT_BLOCK__BLOCK_DOCUMENT)
            blocks[i] = (tb_block_t){.type = TB_PDF,
                                     .data = tb_wire_str(in[i]->document->data),
                                     .media_type = TB_STR(TB_PDF_MEDIA_TYPE),
                                     .name = tb_wire_str(in[i]->document->name)};
        else
            blocks[i].type = TB_BLOCK_UNKNOWN;
    }
    return blocks;
}

static tb_tool_call_t *to_calls(tb_pool_t *pool, Pb__ToolCall **in, size_t count) {
    tb_tool_call_t *calls = TB_NEW(pool, tb_tool_call_t, count);
    for (size_t i = 0; i < count; i++)
        calls[i] = (tb_tool_call_t){.id = tb_wire_str(in[i]->id),
                                    .name = tb_wire_str(in[i]->name),
                                    .input = tb_wire_str(in[i]->input_json)};
    return calls;
}

static tb_message_t *to_messages(tb_pool_t *pool, Pb__Message **in, size_t count) {
    tb_message_t *messages = TB_NEW(pool, tb_message_t, count);
    for (size_t i = 0; i < count; i++)
        messages[i] = (tb_message_t){
            .role = tb_role_parse(tb_wire_str(in[i]->role)),
            .blocks = tb_wire_to_blocks(pool, in[i]->content, in[i]->n_content),
            .block_count = in[i]->n_content,
            .calls = to_calls(pool, in[i]->tool_calls, in[i]->n_tool_calls),
            .call_count = in[i]->n_tool_calls,
            .call_id = tb_wire_str(in[i]->tool_call_id),
            .is_error = in[i]->is_error,
            .agent = tb_wire_str(in[i]->agent),
            .provider_state = tb_wire_str(in[i]->provider_state_json),
        };
    return messages;
}

static tb_tool_t *to_tools(tb_pool_t *pool, Pb__ToolDefinition **in, size_t count) {
    tb_tool_t *tools = TB_NEW(pool, tb_tool_t, count);
    for (size_t i = 0; i < count; i++)
        tools[i] = (tb_tool_t){.name = tb_wire_str(in[i]->name),
                               .description = tb_wire_str(in[i]->description),
                               .parameters = tb_wire_str(in[i]->parameters_json)};
    return tools;
}

static tb_options_t to_options(tb_pool_t *pool, const Pb__TurnOptions *in) {
    if (!in)
        return (tb_options_t){0};
    tb_str_t *stop_sequences = TB_NEW(pool, tb_str_t, in->n_stop_sequences);
    for (size_t i = 0; i < in->n_stop_sequences; i++)
        stop_sequences[i] = tb_wire_str(in->stop_sequences[i]);
    return (tb_options_t){
        .has_temperature =
            in->has_temperature_case == PB__TURN_OPTIONS__HAS_TEMPERATURE_TEMPERATURE,
        .temperature = in->temperature,
        .has_top_p = in->has_top_p_case == PB__TURN_OPTIONS__HAS_TOP_P_TOP_P,
        .top_p = in->top_p,
        .max_tokens = in->max_tokens,
        .stop_sequences = stop_sequences,
        .stop_sequence_count = in->n_stop_sequences,
        .tool_choice = (tb_tool_choice_t)in->tool_choice,
        .tool_name = tb_wire_str(in->tool_name),
        .allows_one_call = in->single_tool_call,
        .schema = tb_wire_str(in->schema_json),
        .wants_any_object = in->json_object,
        .effort = (tb_effort_t)in->reasoning_effort,
        .shows_reasoning = in->show_reasoning,
    };
}

/* These are the original's numbers. A single zero byte is the enum's default, or empty text. */
static const char *find_unsupported_field(const ProtobufCMessage *request) {
    enum { ROLE = 7, CORRELATION_ID = 9 };
    for (size_t i = 0; i < request->n_unknown_fields; i++) {
        const ProtobufCMessageUnknownField *field = &request->unknown_fields[i];
        if ((field->tag == ROLE || field->tag == CORRELATION_ID) &&
            (field->len != 1 || field->data[0] != 0))
            return field->tag == ROLE ? "role" : "correlation_id";
    }
    return NULL;
}

bool tb_wire_to_request(tb_pool_t *pool, tb_str_t bytes, tb_request_t *request) {
    const Pb__TurnRequest *in = tb_wire_unpack(pool, &pb__turn_request__descriptor, bytes);
    if (!in)
        return false;
    *request = (tb_request_t){
        .conversation = tb_wire_str(in->conversation),
        .has_system = in->has_system_case == PB__TURN_REQUEST__HAS_SYSTEM_SYSTEM,
        .system = tb_wire_str(in->system),
        .tools = to_tools(pool, in->tools, in->n_tools),
        .tool_count = in->n_tools,
        .messages = to_messages(pool, in->messages, in->n_messages),
        .message_count = in->n_messages,
        .agent = tb_wire_str(in->agent),
        .model = tb_wire_str(in->model),
        .reply_to = tb_wire_str(in->reply_to),
        .request_id = tb_wire_str(in->request_id),
        .finish = in->finish,
        .has_tools = in->withdraw_tools,
        .unsupported_field = find_unsupported_field(&in->base),
        .options = to_options(pool, in->options),
    };
    return true;
}

void tb_wire_to_profile(const Pb__JobProfile *in, tb_job_profile_t *profile) {
    memset(profile, 0, sizeof *profile);
    if (!in)
        return;
    tb_str_copy(profile->provider, sizeof profile->provider, tb_wire_str(in->provider));
    tb_str_copy(profile->model, sizeof profile->model, tb_wire_str(in->model));
    profile->max_tokens = in->max_tokens;
    profile->protocols = in->protocols;
    profile->abilities = in->abilities;
}

static const tb_job_profile_t *to_profile(tb_pool_t *pool, const Pb__JobProfile *in) {
    tb_job_profile_t *profile = TB_NEW(pool, tb_job_profile_t, 1);
    tb_wire_to_profile(in, profile);
    return profile;
}

static tb_headers_t to_headers(tb_pool_t *pool, Pb__HttpHeader **in, size_t count) {
    const tb_headers_t headers = {TB_NEW(pool, tb_header_t, count), count};
    for (size_t i = 0; i < count; i++)
        headers.items[i] = (tb_header_t){tb_wire_str(in[i]->name), tb_wire_str(in[i]->value)};
    return headers;
}

static const tb_relay_request_t *to_relay(tb_pool_t *pool, const Pb__RelayRequest *in) {
    tb_relay_request_t *relay = TB_NEW(pool, tb_relay_request_t, 1);
    *relay = (tb_relay_request_t){
        .endpoint = tb_endpoint_parse(tb_wire_str(in->endpoint)),
        .has_query = in->has_query,
        .headers = to_headers(pool, in->headers, in->n_headers),
        .body = tb_wire_str(in->body),
        .asked_model = tb_wire_str(in->asked_model),
        .passes_model = in->passes_model,
        .states = TB_NEW(pool, tb_answer_state_t, in->n_states),
        .state_count = in->n_states,
    };
    for (size_t i = 0; i < in->n_states; i++)
        relay->states[i] = (tb_answer_state_t){in->states[i]->answer,
                                               tb_wire_str(in->states[i]->provider_state_json)};
    return relay;
}

bool tb_wire_to_assignment(tb_pool_t *pool, tb_str_t bytes, tb_assignment_t *assignment) {
    /* The controller has bounded it, and a history that was refused here would be so for good. */
    const Pb__TurnAssignment *in =
        unpack((ration_t){pool, .left = SIZE_MAX}, &pb__turn_assignment__descriptor, bytes);
    if (!in)
        return false;
    const Pb__ModelConfig *model =
        in->model_config ? in->model_config : tb_wire_new(pool, &pb__model_config__descriptor);
    *assignment = (tb_assignment_t){
        .turn_id = tb_wire_str(in->turn_id),
        .system = tb_wire_str(in->system),
        .tools = to_tools(pool, in->tools, in->n_tools),
        .tool_count = in->n_tools,
        .messages = to_messages(pool, in->messages, in->n_messages),
        .message_count = in->n_messages,
        .cutbacks = in->cutbacks,
        .options = to_options(pool, in->options),
        .provider = tb_wire_str(model->provider),
        .model = tb_wire_str(model->model),
        .max_tokens = model->max_tokens,
        .extra = tb_wire_str(model->extra_json),
        .relay = in->relay ? to_relay(pool, in->relay) : NULL,
        .assumed = in->assumed ? to_profile(pool, in->assumed) : NULL,
        .budget_limit = in->budget_limit,
        .wants_usage = in->wants_usage,
    };
    return true;
}

/* A count that is past belief is none, so that sums cannot wrap and the log holds each exactly. */
static tb_usage_t to_usage(const Pb__Usage *in) {
    if (!in ||
        (in->input_tokens | in->output_tokens | in->cached_input_tokens |
         in->cache_write_input_tokens | in->reasoning_tokens | in->cache_write_1h_input_tokens) >>
            48)
        return (tb_usage_t){0};
    return (tb_usage_t){.input_tokens = in->input_tokens,
                        .output_tokens = in->output_tokens,
                        .cached_input_tokens = in->cached_input_tokens,
                        .cache_write_input_tokens = in->cache_write_input_tokens,
                        .reasoning_tokens = in->reasoning_tokens,
                        .cache_write_1h_input_tokens = in->cache_write_1h_input_tokens};
}

static tb_answer_t to_answer(tb_pool_t *pool, const Pb__TurnComplete *in) {
    return (tb_answer_t){
        .msg = {.role = TB_ASSISTANT,
                .blocks = tb_wire_to_blocks(pool, in->content, in->n_content),
                .block_count = in->n_content,
                .calls = to_calls(pool, in->tool_calls, in->n_tool_calls),
                .call_count = in->n_tool_calls,
                .provider_state = tb_wire_str(in->provider_state_json)},
        .stop =
            (unsigned)in->stop_reason <= TB_MAX_TOKENS ? (tb_stop_t)in->stop_reason : TB_STOP_NONE,
        .usage = to_usage(in->usage),
        .reasoning = tb_wire_str(in->reasoning),
        .is_replay = in->replayed,
        .notice = tb_wire_str(in->notice),
    };
}

static tb_turn_error_t to_error(const Pb__TurnError *in) {
    const bool knows_kind = (unsigned)in->kind <= TB_ERROR_THINKING;
    const bool knows_origin = (unsigned)in->origin <= TB_FROM_PROVIDER;
    return (tb_turn_error_t){.code = in->code,
                             .kind = knows_kind ? (tb_error_kind_t)in->kind : TB_ERROR_OTHER,
                             .origin =
                                 knows_origin ? (tb_error_origin_t)in->origin : TB_FROM_UNKNOWN,
                             .retry_after_ms = in->retry_after_ms,
                             .message = tb_wire_str(in->message),
                             .has_begun = in->usage != NULL,
                             .usage = to_usage(in->usage),
                             .is_unbilled = in->is_unbilled,
                             .remedy = in->remedy & TB_REMEDIES,
                             .is_worth_retrying = in->is_worth_retrying,
                             .notice = tb_wire_str(in->notice)};
}

static tb_relay_head_t to_head(tb_pool_t *pool, const Pb__RelayHead *in) {
    return (tb_relay_head_t){.status = in->status,
                             .is_stream = in->is_stream,
                             .headers = to_headers(pool, in->headers, in->n_headers)};
}

static tb_relay_data_t to_data(tb_pool_t *pool, const Pb__RelayData *in) {
    tb_call_part_t *calls = TB_NEW(pool, tb_call_part_t, in->n_calls);
    for (size_t i = 0; i < in->n_calls; i++)
        calls[i] = (tb_call_part_t){.index = in->calls[i]->index,
                                    .id = tb_wire_str(in->calls[i]->id),
                                    .name = tb_wire_str(in->calls[i]->name),
                                    .input = tb_wire_str(in->calls[i]->input),
                                    .replaces = in->calls[i]->replaces,
                                    .is_closed = in->calls[i]->is_closed};
    return (tb_relay_data_t){.at_once = tb_wire_str(in->at_once),
                             .after_calls = tb_wire_str(in->after_calls),
                             .after_ending = tb_wire_str(in->after_ending),
                             .text = tb_wire_str(in->text),
                             .calls = calls,
                             .call_count = in->n_calls,
                             .has_content = in->has_content};
}

static tb_relay_end_t to_relay_end(const Pb__RelayEnd *in) {
    return (tb_relay_end_t){.response_id = tb_wire_str(in->response_id),
                            .output = tb_wire_str(in->output_json),
                            .note = tb_wire_str(in->note),
                            .was_reported = in->was_reported,
                            .is_translated = in->is_translated};
}

bool tb_wire_to_result(tb_pool_t *pool, tb_str_t bytes, tb_event_t *event) {
    const Pb__TurnResultChunk *in = tb_wire_unpack(pool, &pb__turn_result_chunk__descriptor, bytes);
    if (!in)
        return false;
    switch (in->chunk_case) {
    case PB__TURN_RESULT_CHUNK__CHUNK_CONTENT_DELTA:
        *event = (tb_event_t){TB_EVENT_TEXT, .text = tb_wire_str(in->content_delta->text)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_REASONING_DELTA:
        *event = (tb_event_t){TB_EVENT_REASONING, .text = tb_wire_str(in->reasoning_delta->text)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_TOOL_USE_START:
        *event = (tb_event_t){TB_EVENT_CALL_START,
                              .call = {.id = tb_wire_str(in->tool_use_start->id),
                                       .name = tb_wire_str(in->tool_use_start->name)}};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_TOOL_USE_INPUT:
        *event = (tb_event_t){TB_EVENT_CALL_INPUT,
                              .text = tb_wire_str(in->tool_use_input->partial_json)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_COMPLETE:
        *event = (tb_event_t){TB_EVENT_COMPLETE, .answer = to_answer(pool, in->complete)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_ERROR:
        *event = (tb_event_t){TB_EVENT_ERROR, .error = to_error(in->error)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_RELAY_CHANGES:
        *event = (tb_event_t){TB_EVENT_RELAY_CHANGES, .text = tb_wire_str(in->relay_changes)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_RELAY_HEAD:
        *event = (tb_event_t){TB_EVENT_RELAY_HEAD, .head = to_head(pool, in->relay_head)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_RELAY_DATA:
        *event = (tb_event_t){TB_EVENT_RELAY_DATA, .data = to_data(pool, in->relay_data)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_USAGE:
        *event = (tb_event_t){TB_EVENT_USAGE, .usage = to_usage(in->usage)};
        break;
    case PB__TURN_RESULT_CHUNK__CHUNK_RETURNED:
        *event = (tb_event_t){TB_EVENT_RETURNED, .profile = to_profile(pool, in->returned)};
        break;
    default:
        *event = (tb_event_t){.type = TB_EVENT_ALIVE};
    }
    if (in->relay_end)
        event->relay_end = to_relay_end(in->relay_end);
    return true;
}

bool tb_wire_to_event(tb_pool_t *pool, tb_str_t bytes, tb_event_t *event) {
    if (!tb_wire_to_result(pool, bytes, event))
        return false;
    if (tb_event_is_relayed(event) || event->type == TB_EVENT_USAGE ||
        event->type == TB_EVENT_RETURNED)
        *event = (tb_event_t){.type = TB_EVENT_ALIVE};
    return true;
}
