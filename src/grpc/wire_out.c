/* From our messages to the contract's. */
#include "core/utf8.h"
#include "grpc/wire.h"

Pb__ContentBlock **tb_wire_from_blocks(tb_pool_t *pool, const tb_message_t *msg, size_t *count) {
    *count = msg->block_count;
    Pb__ContentBlock **out = TB_NEW(pool, Pb__ContentBlock *, msg->block_count);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        out[i] = tb_wire_new(pool, &pb__content_block__descriptor);
        if (block->type == TB_IMAGE) {
            out[i]->block_case = PB__CONTENT_BLOCK__BLOCK_IMAGE;
            out[i]->image = tb_wire_new(pool, &pb__image_block__descriptor);
            out[i]->image->media_type = tb_wire_bytes(block->media_type);
            out[i]->image->data = tb_wire_bytes(block->data);
        } else if (block->type == TB_PDF) {
            out[i]->block_case = PB__CONTENT_BLOCK__BLOCK_DOCUMENT;
            out[i]->document = tb_wire_new(pool, &pb__document_block__descriptor);
            out[i]->document->name = tb_wire_bytes(block->name);
            out[i]->document->data = tb_wire_bytes(block->data);
        } else {
            out[i]->block_case = PB__CONTENT_BLOCK__BLOCK_TEXT;
            out[i]->text = tb_wire_new(pool, &pb__text_block__descriptor);
            out[i]->text->text = tb_wire_bytes(block->data);
        }
    }
    return out;
}

static Pb__ToolCall **from_calls(tb_pool_t *pool, const tb_message_t *msg) {
    Pb__ToolCall **out = TB_NEW(pool, Pb__ToolCall *, msg->call_count);
    for (size_t i = 0; i < msg->call_count; i++) {
        out[i] = tb_wire_new(pool, &pb__tool_call__descriptor);
        out[i]->id = tb_wire_bytes(msg->calls[i].id);
        out[i]->name = tb_wire_bytes(msg->calls[i].name);
        out[i]->input_json = tb_wire_bytes(msg->calls[i].input);
    }
    return out;
}

static Pb__Message *from_message(tb_pool_t *pool, const tb_message_t *msg) {
    Pb__Message *out = tb_wire_new(pool, &pb__message__descriptor);
    if (msg->role != TB_ROLE_UNKNOWN)
        out->role = tb_wire_bytes(tb_str(tb_role_names[msg->role]));
    out->content = tb_wire_from_blocks(pool, msg, &out->n_content);
    out->n_tool_calls = msg->call_count;
    out->tool_calls = from_calls(pool, msg);
    out->provider_state_json = tb_wire_bytes(msg->provider_state);
    out->tool_call_id = tb_wire_bytes(msg->call_id);
    if (msg->call_id.len)
        out->has_tool_call_id_case = PB__MESSAGE__HAS_TOOL_CALL_ID_TOOL_CALL_ID;
    out->is_error = msg->is_error;
    if (msg->is_error)
        out->has_is_error_case = PB__MESSAGE__HAS_IS_ERROR_IS_ERROR;
    out->agent = tb_wire_bytes(msg->agent);
    if (msg->agent.len)
        out->has_agent_case = PB__MESSAGE__HAS_AGENT_AGENT;
    return out;
}

static Pb__Message **from_messages(tb_pool_t *pool, const tb_message_t *messages, size_t count) {
    Pb__Message **out = TB_NEW(pool, Pb__Message *, count);
    for (size_t i = 0; i < count; i++)
        out[i] = from_message(pool, &messages[i]);
    return out;
}

static Pb__ToolDefinition **from_tools(tb_pool_t *pool, const tb_tool_t *tools, size_t count) {
    Pb__ToolDefinition **out = TB_NEW(pool, Pb__ToolDefinition *, count);
    for (size_t i = 0; i < count; i++) {
        out[i] = tb_wire_new(pool, &pb__tool_definition__descriptor);
        out[i]->name = tb_wire_bytes(tools[i].name);
        out[i]->description = tb_wire_bytes(tools[i].description);
        out[i]->parameters_json = tb_wire_bytes(tools[i].parameters);
    }
    return out;
}

static Pb__TurnOptions *from_options(tb_pool_t *pool, const tb_options_t *options) {
    if (!tb_options_any(options))
        return NULL;
    Pb__TurnOptions *out = tb_wire_new(pool, &pb__turn_options__descriptor);
    out->temperature = options->temperature;
    if (options->has_temperature)
        out->has_temperature_case = PB__TURN_OPTIONS__HAS_TEMPERATURE_TEMPERATURE;
    out->top_p = options->top_p;
    if (options->has_top_p)
        out->has_top_p_case = PB__TURN_OPTIONS__HAS_TOP_P_TOP_P;
    out->max_tokens = options->max_tokens;
    out->n_stop_sequences = options->stop_sequence_count;
    out->stop_sequences = TB_NEW(pool, ProtobufCBinaryData, options->stop_sequence_count);
    for (size_t i = 0; i < options->stop_sequence_count; i++)
        out->stop_sequences[i] = tb_wire_bytes(options->stop_sequences[i]);
    out->tool_choice = (Pb__TurnOptions__ToolChoice)options->tool_choice;
    out->tool_name = tb_wire_bytes(options->tool_name);
    out->single_tool_call = options->allows_one_call;
    out->schema_json = tb_wire_bytes(options->schema);
    out->json_object = options->wants_any_object;
    out->reasoning_effort = (Pb__TurnOptions__Effort)options->effort;
    out->show_reasoning = options->shows_reasoning;
    return out;
}

const ProtobufCMessage *tb_wire_from_request(tb_pool_t *pool, const tb_request_t *request) {
    Pb__TurnRequest *out = tb_wire_new(pool, &pb__turn_request__descriptor);
    out->system = tb_wire_bytes(request->system);
    if (request->has_system)
        out->has_system_case = PB__TURN_REQUEST__HAS_SYSTEM_SYSTEM;
    out->agent = tb_wire_bytes(request->agent);
    if (request->agent.len)
        out->has_agent_case = PB__TURN_REQUEST__HAS_AGENT_AGENT;
    out->model = tb_wire_bytes(request->model);
    if (request->model.len)
        out->has_model_case = PB__TURN_REQUEST__HAS_MODEL_MODEL;
    out->n_tools = request->tool_count;
    out->tools = from_tools(pool, request->tools, request->tool_count);
    out->n_messages = request->message_count;
    out->messages = from_messages(pool, request->messages, request->message_count);
    out->conversation = tb_wire_bytes(request->conversation);
    out->reply_to = tb_wire_bytes(request->reply_to);
    out->request_id = tb_wire_bytes(request->request_id);
    out->finish = request->finish;
    out->withdraw_tools = request->has_tools && request->tool_count == 0;
    out->options = from_options(pool, &request->options);
    return &out->base;
}

Pb__JobProfile *tb_wire_from_profile(tb_pool_t *pool, const tb_job_profile_t *profile) {
    Pb__JobProfile *out = tb_wire_new(pool, &pb__job_profile__descriptor);
    out->provider = tb_wire_bytes(tb_str(profile->provider));
    out->model = tb_wire_bytes(tb_str(profile->model));
    out->max_tokens = profile->max_tokens;
    out->protocols = profile->protocols;
    out->abilities = profile->abilities;
    return out;
}

static Pb__HttpHeader **from_headers(tb_pool_t *pool, tb_headers_t headers) {
    Pb__HttpHeader **out = TB_NEW(pool, Pb__HttpHeader *, headers.count);
    for (size_t i = 0; i < headers.count; i++) {
        out[i] = tb_wire_new(pool, &pb__http_header__descriptor);
        out[i]->name = tb_wire_bytes(headers.items[i].name);
        out[i]->value = tb_wire_bytes(headers.items[i].value);
    }
    return out;
}

static Pb__RelayRequest *from_relay(tb_pool_t *pool, const tb_relay_request_t *relay) {
    Pb__RelayRequest *out = tb_wire_new(pool, &pb__relay_request__descriptor);
    if (relay->endpoint != TB_ENDPOINT_UNKNOWN)
        out->endpoint = tb_wire_bytes(tb_str(tb_endpoints[relay->endpoint].name));
    out->has_query = relay->has_query;
    out->n_headers = relay->headers.count;
    out->headers = from_headers(pool, relay->headers);
    out->body = tb_wire_bytes(relay->body);
    out->asked_model = tb_wire_bytes(relay->asked_model);
    out->passes_model = relay->passes_model;
    out->states = TB_NEW(pool, Pb__AnswerState *, out->n_states = relay->state_count);
    for (size_t i = 0; i < relay->state_count; i++) {
        out->states[i] = tb_wire_new(pool, &pb__answer_state__descriptor);
        out->states[i]->answer = relay->states[i].answer;
        out->states[i]->provider_state_json = tb_wire_bytes(relay->states[i].state);
    }
    return out;
}

const ProtobufCMessage *tb_wire_from_assignment(tb_pool_t *pool,
                                                const tb_assignment_t *assignment) {
    Pb__TurnAssignment *out = tb_wire_new(pool, &pb__turn_assignment__descriptor);
    out->turn_id = tb_wire_bytes(assignment->turn_id);
    out->system = tb_wire_bytes(assignment->system);
    if (assignment->system.len)
        out->has_system_case = PB__TURN_ASSIGNMENT__HAS_SYSTEM_SYSTEM;
    out->n_tools = assignment->tool_count;
    out->tools = from_tools(pool, assignment->tools, assignment->tool_count);
    out->n_messages = assignment->message_count;
    out->messages = from_messages(pool, assignment->messages, assignment->message_count);
    out->cutbacks = assignment->cutbacks;
    out->options = from_options(pool, &assignment->options);
    out->model_config = tb_wire_new(pool, &pb__model_config__descriptor);
    out->model_config->provider = tb_wire_bytes(assignment->provider);
    out->model_config->model = tb_wire_bytes(assignment->model);
    out->model_config->max_tokens = assignment->max_tokens;
    out->model_config->extra_json = tb_wire_bytes(assignment->extra);
    out->relay = assignment->relay ? from_relay(pool, assignment->relay) : NULL;
    const tb_job_profile_t *assumed = assignment->assumed;
    if (assumed && (assignment->relay || assumed->abilities & TB_ABILITY_BUDGET))
        out->assumed = tb_wire_from_profile(pool, assumed);
    out->budget_limit = assignment->budget_limit;
    out->wants_usage = assignment->wants_usage;
    return &out->base;
}

static Pb__Usage *from_usage(tb_pool_t *pool, tb_usage_t usage) {
    Pb__Usage *out = tb_wire_new(pool, &pb__usage__descriptor);
    out->input_tokens = usage.input_tokens;
    out->output_tokens = usage.output_tokens;
    out->cached_input_tokens = usage.cached_input_tokens;
    out->cache_write_input_tokens = usage.cache_write_input_tokens;
    out->reasoning_tokens = usage.reasoning_tokens;
    out->cache_write_1h_input_tokens = usage.cache_write_1h_input_tokens;
    return out;
}

static Pb__TurnComplete *from_answer(tb_pool_t *pool, const tb_answer_t *answer) {
    Pb__TurnComplete *out = tb_wire_new(pool, &pb__turn_complete__descriptor);
    out->stop_reason = (Pb__StopReason)answer->stop;
    out->content = tb_wire_from_blocks(pool, &answer->msg, &out->n_content);
    out->reasoning = tb_wire_bytes(tb_utf8_repair(pool, answer->reasoning));
    out->replayed = answer->is_replay;
    out->notice = tb_wire_bytes(answer->notice);
    out->n_tool_calls = answer->msg.call_count;
    out->tool_calls = from_calls(pool, &answer->msg);
    out->provider_state_json = tb_wire_bytes(answer->msg.provider_state);
    out->usage = from_usage(pool, answer->usage);
    return out;
}

static Pb__TurnError *from_error(tb_pool_t *pool, const tb_turn_error_t *error) {
    Pb__TurnError *out = tb_wire_new(pool, &pb__turn_error__descriptor);
    out->code = error->code;
    out->kind = (Pb__TurnError__Kind)error->kind;
    out->origin = (Pb__TurnError__Origin)error->origin;
    out->retry_after_ms = error->retry_after_ms;
    out->notice = tb_wire_bytes(error->notice);
    out->is_worth_retrying = error->is_worth_retrying;
    out->remedy = error->remedy;
    out->is_unbilled = error->is_unbilled;
    out->usage = error->has_begun ? from_usage(pool, error->usage) : NULL;
    /* Error texts quote paths and names, and most clients refuse a string that is not UTF-8. */
    out->message = tb_wire_bytes(tb_utf8_repair(pool, error->message));
    return out;
}

static Pb__RelayHead *from_head(tb_pool_t *pool, const tb_relay_head_t *head) {
    Pb__RelayHead *out = tb_wire_new(pool, &pb__relay_head__descriptor);
    out->status = head->status;
    out->is_stream = head->is_stream;
    out->n_headers = head->headers.count;
    out->headers = from_headers(pool, head->headers);
    return out;
}

static Pb__CallPart *from_call_part(tb_pool_t *pool, const tb_call_part_t *part) {
    Pb__CallPart *out = tb_wire_new(pool, &pb__call_part__descriptor);
    out->index = part->index;
    out->id = tb_wire_bytes(part->id);
    out->name = tb_wire_bytes(part->name);
    out->input = tb_wire_bytes(part->input);
    out->replaces = part->replaces;
    out->is_closed = part->is_closed;
    return out;
}

static Pb__RelayData *from_data(tb_pool_t *pool, const tb_relay_data_t *data) {
    Pb__RelayData *out = tb_wire_new(pool, &pb__relay_data__descriptor);
    out->at_once = tb_wire_bytes(data->at_once);
    out->after_calls = tb_wire_bytes(data->after_calls);
    out->after_ending = tb_wire_bytes(data->after_ending);
    out->text = tb_wire_bytes(data->text);
    out->has_content = data->has_content;
    out->calls = TB_NEW(pool, Pb__CallPart *, out->n_calls = data->call_count);
    for (size_t i = 0; i < data->call_count; i++)
        out->calls[i] = from_call_part(pool, &data->calls[i]);
    return out;
}

/* NULL if it says nothing, so that an agent's event never has it. */
static Pb__RelayEnd *from_relay_end(tb_pool_t *pool, const tb_relay_end_t *end) {
    if (end->response_id.len + end->output.len + end->note.len == 0 && !end->was_reported &&
        !end->is_translated)
        return NULL;
    Pb__RelayEnd *out = tb_wire_new(pool, &pb__relay_end__descriptor);
    out->response_id = tb_wire_bytes(end->response_id);
    out->output_json = tb_wire_bytes(end->output);
    out->note = tb_wire_bytes(end->note);
    out->was_reported = end->was_reported;
    out->is_translated = end->is_translated;
    return out;
}

const ProtobufCMessage *tb_wire_from_event(tb_pool_t *pool, const tb_event_t *event) {
    Pb__TurnResultChunk *out = tb_wire_new(pool, &pb__turn_result_chunk__descriptor);
    switch (event->type) {
    default:
        break;
    case TB_EVENT_TEXT:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_CONTENT_DELTA;
        out->content_delta = tb_wire_new(pool, &pb__content_delta__descriptor);
        out->content_delta->text = tb_wire_bytes(event->text);
        break;
    case TB_EVENT_REASONING:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_REASONING_DELTA;
        out->reasoning_delta = tb_wire_new(pool, &pb__reasoning_delta__descriptor);
        out->reasoning_delta->text = tb_wire_bytes(event->text);
        break;
    case TB_EVENT_CALL_START:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_TOOL_USE_START;
        out->tool_use_start = tb_wire_new(pool, &pb__tool_use_start__descriptor);
        out->tool_use_start->id = tb_wire_bytes(event->call.id);
        out->tool_use_start->name = tb_wire_bytes(event->call.name);
        break;
    case TB_EVENT_CALL_INPUT:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_TOOL_USE_INPUT;
        out->tool_use_input = tb_wire_new(pool, &pb__tool_use_input__descriptor);
        out->tool_use_input->partial_json = tb_wire_bytes(event->text);
        break;
    case TB_EVENT_COMPLETE:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_COMPLETE;
        out->complete = from_answer(pool, &event->answer);
        break;
    case TB_EVENT_ERROR:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_ERROR;
        out->error = from_error(pool, &event->error);
        break;
    case TB_EVENT_RELAY_CHANGES:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_RELAY_CHANGES;
        out->relay_changes = tb_wire_bytes(event->text);
        break;
    case TB_EVENT_RELAY_HEAD:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_RELAY_HEAD;
        out->relay_head = from_head(pool, &event->head);
        break;
    case TB_EVENT_RELAY_DATA:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_RELAY_DATA;
        out->relay_data = from_data(pool, &event->data);
        break;
    case TB_EVENT_USAGE:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_USAGE;
        out->usage = from_usage(pool, event->usage);
        break;
    case TB_EVENT_RETURNED:
        out->chunk_case = PB__TURN_RESULT_CHUNK__CHUNK_RETURNED;
        out->returned = tb_wire_from_profile(pool, event->profile);
        break;
    }
    if (tb_event_is_last(event))
        out->relay_end = from_relay_end(pool, &event->relay_end);
    return &out->base;
}
