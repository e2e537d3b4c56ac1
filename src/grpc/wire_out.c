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
    return &out->base;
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
    out->model_config = tb_wire_new(pool, &pb__model_config__descriptor);
    out->model_config->provider = tb_wire_bytes(assignment->provider);
    out->model_config->model = tb_wire_bytes(assignment->model);
    out->model_config->max_tokens = assignment->max_tokens;
    out->model_config->extra_json = tb_wire_bytes(assignment->extra);
    return &out->base;
}

static Pb__Usage *from_usage(tb_pool_t *pool, tb_usage_t usage) {
    Pb__Usage *out = tb_wire_new(pool, &pb__usage__descriptor);
    out->input_tokens = usage.input_tokens;
    out->output_tokens = usage.output_tokens;
    out->cached_input_tokens = usage.cached_input_tokens;
    return out;
}

static Pb__TurnComplete *from_answer(tb_pool_t *pool, const tb_answer_t *answer) {
    Pb__TurnComplete *out = tb_wire_new(pool, &pb__turn_complete__descriptor);
    out->stop_reason = (Pb__StopReason)answer->stop;
    out->content = tb_wire_from_blocks(pool, &answer->msg, &out->n_content);
    out->replayed = answer->is_replay;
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
    out->usage = error->has_begun ? from_usage(pool, error->usage) : NULL;
    /* Error texts quote paths and names, and most clients refuse a string that is not UTF-8. */
    out->message = tb_wire_bytes(tb_utf8_repair(pool, error->message));
    return out;
}

const ProtobufCMessage *tb_wire_from_event(tb_pool_t *pool, const tb_event_t *event) {
    Pb__TurnEvent *out = tb_wire_new(pool, &pb__turn_event__descriptor);
    switch (event->type) {
    default:
        break;
    case TB_EVENT_TEXT:
        out->event_case = PB__TURN_EVENT__EVENT_CONTENT_DELTA;
        out->content_delta = tb_wire_new(pool, &pb__content_delta__descriptor);
        out->content_delta->text = tb_wire_bytes(event->text);
        break;
    case TB_EVENT_CALL_START:
        out->event_case = PB__TURN_EVENT__EVENT_TOOL_USE_START;
        out->tool_use_start = tb_wire_new(pool, &pb__tool_use_start__descriptor);
        out->tool_use_start->id = tb_wire_bytes(event->call.id);
        out->tool_use_start->name = tb_wire_bytes(event->call.name);
        break;
    case TB_EVENT_CALL_INPUT:
        out->event_case = PB__TURN_EVENT__EVENT_TOOL_USE_INPUT;
        out->tool_use_input = tb_wire_new(pool, &pb__tool_use_input__descriptor);
        out->tool_use_input->partial_json = tb_wire_bytes(event->text);
        break;
    case TB_EVENT_COMPLETE:
        out->event_case = PB__TURN_EVENT__EVENT_COMPLETE;
        out->complete = from_answer(pool, &event->answer);
        break;
    case TB_EVENT_ERROR:
        out->event_case = PB__TURN_EVENT__EVENT_ERROR;
        out->error = from_error(pool, &event->error);
        break;
    }
    return &out->base;
}
