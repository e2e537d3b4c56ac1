#include "turn/validate.h"

#include "core/utf8.h"
#include "history/attachment.h"
#include "history/image.h"
#include "history/limits.h"
#include "json/json.h"

#define invalid(...) (tb_err_set(__VA_ARGS__), TB_STATUS_INVALID)

tb_str_t tb_validate_text(tb_pool_t *pool, tb_str_t text) {
    const tb_str_t repaired = tb_utf8_repair(pool, text);
    return repaired.ptr == text.ptr ? tb_pool_copy(pool, text) : repaired;
}

static bool within(size_t amount, size_t limit, const char *what, tb_err_t *err) {
    return amount <= limit ||
           tb_fail(err, "%zu %s, but the limit is %zu; send fewer", amount, what, limit);
}

static bool take_label(tb_pool_t *pool, tb_str_t label, const char *field, tb_str_t *out,
                       tb_err_t *err) {
    if (label.len > TB_LABEL_MAX)
        return tb_fail(err, "%s has %zu bytes, but the limit is %d; shorten it", field, label.len,
                       TB_LABEL_MAX);
    *out = tb_validate_text(pool, label);
    return true;
}

/* Puts the place of a list's item before the cause. */
static tb_status_t at_item(tb_status_t status, const char *list, size_t index, tb_err_t *err) {
    tb_err_set(err, "%s[%zu]: %s", list, index, err->text);
    return status;
}

static tb_status_t take_document(tb_pool_t *pool, const tb_block_t *in, tb_block_t *out,
                                 tb_err_t *err) {
    tb_str_t name;
    if (!within(in->data.len, TB_DOCUMENT_MAX, "bytes in a document", err) ||
        !take_label(pool, in->name, "the document's name", &name, err))
        return TB_STATUS_OVER_LIMIT;
    if (tb_str_starts(in->data, "JVBERi0"))
        return invalid(err, "the document is a PDF in base64; send the file's own bytes");
    const char *cause = tb_attachment_to_block(pool, name, in->data, &(size_t){SIZE_MAX}, out);
    if (cause)
        return invalid(err, "the document cannot be used: %s", cause);
    if (out->type != TB_TEXT)
        out->data = tb_pool_copy(pool, out->data);
    return TB_STATUS_ACCEPTED;
}

static tb_status_t take_block(tb_pool_t *pool, const tb_block_t *in, tb_role_t role,
                              tb_block_t *out, tb_err_t *err) {
    if (in->type == TB_TEXT) {
        *out = (tb_block_t){TB_TEXT, .data = tb_validate_text(pool, in->data)};
        return TB_STATUS_ACCEPTED;
    }
    if (in->type == TB_BLOCK_UNKNOWN)
        return invalid(err, "the block is neither text nor an image nor a document; set one");
    if (role == TB_ASSISTANT)
        return invalid(err, "no provider takes %s from the assistant; send it as the user",
                       in->type == TB_IMAGE ? "an image" : "a document");
    if (in->type == TB_PDF)
        return take_document(pool, in, out, err);
    if (!within(in->data.len, TB_IMAGE_MAX, "bytes in an image", err))
        return TB_STATUS_OVER_LIMIT;
    tb_image_t image;
    if (!tb_image_inspect(in->data, &image))
        return invalid(err, "the bytes are not a PNG, JPEG, GIF or WebP image; send one of those, "
                            "raw and not as base64");
    *out = (tb_block_t){TB_IMAGE, tb_pool_copy(pool, in->data),
                        .media_type = tb_str(image.media_type)};
    return TB_STATUS_ACCEPTED;
}

static tb_status_t take_call(tb_pool_t *pool, const tb_tool_call_t *in, tb_tool_call_t *out,
                             tb_err_t *err) {
    if (in->id.len == 0 || in->name.len == 0)
        return invalid(err, "a call needs an id and a name");
    if (!take_label(pool, in->id, "id", &out->id, err) ||
        !take_label(pool, in->name, "name", &out->name, err))
        return TB_STATUS_OVER_LIMIT;
    if (!tb_json_object_text(pool, in->input, &out->input, err))
        return invalid(err, "input_json is %s; send an object, or {} for no arguments", err->text);
    return TB_STATUS_ACCEPTED;
}

/* Leaves out the provider's state, which only a Job may set. */
static tb_status_t take_message(tb_pool_t *pool, const tb_message_t *in, tb_message_t *out,
                                tb_err_t *err) {
    if (in->role == TB_ROLE_UNKNOWN)
        return invalid(err,
                       "unknown role; use \"user\", \"assistant\" or \"tool\" (a system prompt "
                       "goes in the request's field system)");
    if (in->role == TB_TOOL && in->call_id.len == 0)
        return invalid(err, "a tool's result needs tool_call_id; set it to its call's id");
    if (in->role != TB_ASSISTANT && in->call_count > 0)
        return invalid(err, "only an assistant's message can have tool_calls");
    *out = (tb_message_t){.role = in->role, .is_error = in->is_error};
    if (!within(in->block_count, TB_BLOCKS_MAX, "blocks", err) ||
        !within(in->call_count, TB_CALLS_MAX, "tool calls", err) ||
        !take_label(pool, in->call_id, "tool_call_id", &out->call_id, err) ||
        !take_label(pool, in->agent, "agent", &out->agent, err))
        return TB_STATUS_OVER_LIMIT;
    tb_status_t status;
    out->blocks = TB_NEW(pool, tb_block_t, out->block_count = in->block_count);
    for (size_t i = 0; i < in->block_count; i++)
        if ((status = take_block(pool, &in->blocks[i], in->role, &out->blocks[i], err)))
            return at_item(status, "content", i, err);
    out->calls = TB_NEW(pool, tb_tool_call_t, out->call_count = in->call_count);
    for (size_t i = 0; i < in->call_count; i++)
        if ((status = take_call(pool, &in->calls[i], &out->calls[i], err)))
            return at_item(status, "tool_calls", i, err);
    return TB_STATUS_ACCEPTED;
}

static tb_status_t take_tool(tb_record_t *record, const tb_tool_t *in, tb_err_t *err) {
    tb_tool_t *out = &record->tools.items[record->tools.count++];
    if (in->name.len == 0)
        return invalid(err, "a tool needs a name");
    if (!take_label(record->pool, in->name, "name", &out->name, err))
        return TB_STATUS_OVER_LIMIT;
    for (const tb_tool_t *other = record->tools.items; other < out; other++)
        if (tb_str_eq(other->name, out->name))
            return invalid(err, "tools[%td] has the same name; rename one",
                           other - record->tools.items);
    out->description = tb_validate_text(record->pool, in->description);
    if (!tb_json_object_text(record->pool, in->parameters, &out->parameters, err))
        return invalid(err, "parameters_json is %s; send a JSON Schema", err->text);
    return TB_STATUS_ACCEPTED;
}

static tb_status_t take_tools(const tb_tool_t *tools, size_t count, bool are_remote,
                              tb_valid_request_t *valid, tb_err_t *err) {
    tb_record_t *record = tb_record_new(TB_RECORD_TOOLS, 0);
    if (are_remote)
        valid->remote_tools = record;
    else
        valid->tools = record;
    record->tools.items = TB_NEW(record->pool, tb_tool_t, count);
    for (size_t i = 0; i < count; i++) {
        const tb_status_t status = take_tool(record, &tools[i], err);
        if (status)
            return at_item(status, "tools", i, err);
        tb_tool_t *tool = &record->tools.items[i];
        tool->is_remote = are_remote;
        if (are_remote)
            tool->mcp_server = tb_validate_text(record->pool, tools[i].mcp_server);
        if (i > 0 && tb_str_eq(tools[i].instructions, tools[i - 1].instructions)) {
            tool->instructions = tool[-1].instructions;
        } else if (tools[i].instructions.len > 0) {
            tool->instructions = tb_validate_text(record->pool, tools[i].instructions);
            valid->size += tb_json_size(tool->instructions);
        }
        valid->size += tb_json_size(tool->description) + tool->parameters.len;
    }
    return TB_STATUS_ACCEPTED;
}

/* The limit is on the sum, because a whole list of tools or a whole message is one line of the log.
 */
static size_t count_json_values(const tb_request_t *request) {
    size_t count = 0;
    for (size_t i = 0; i < request->tool_count; i++)
        count += tb_json_count_values(request->tools[i].parameters);
    for (size_t i = 0; i < request->message_count; i++)
        for (size_t call = 0; call < request->messages[i].call_count; call++)
            count += tb_json_count_values(request->messages[i].calls[call].input);
    return count;
}

static tb_status_t take_options(const tb_options_t *in, tb_valid_request_t *valid, tb_err_t *err) {
    if (!tb_options_any(in))
        return TB_STATUS_ACCEPTED;
    tb_options_t *options = TB_NEW(valid->start->pool, tb_options_t, 1);
    if (!tb_options_check(valid->start->pool, in, options, err))
        return invalid(err, "options.%s", err->text);
    valid->start->start.options = options;
    valid->size += options->schema.len;
    return TB_STATUS_ACCEPTED;
}

bool tb_request_conversation(const tb_request_t *request, char id[TB_CONVERSATION_SIZE]) {
    id[0] = '\0';
    if (request->conversation.len > 0 && !tb_conversation_name_valid(request->conversation))
        return false;
    tb_conversation_id(id, request->client, request->conversation);
    return true;
}

tb_status_t tb_validate_request(const tb_request_t *request, tb_valid_request_t *valid,
                                tb_err_t *err) {
    tb_record_t *start = tb_record_new(TB_RECORD_TURN, 0);
    *valid = (tb_valid_request_t){.start = start};
    if (!tb_request_conversation(request, valid->conversation))
        return invalid(err, "conversation must be 1 to %d of A-Z, a-z, 0-9, _ and -",
                       TB_CONVERSATION_NAME_MAX);
    start->start.client = tb_pool_copy(start->pool, tb_client_or_default(request->client));
    if (request->unsupported_field)
        return invalid(err,
                       "%s is not supported, and the turn would go into the main history; leave it "
                       "out, and give each sub-agent a conversation or a sidecar of its own",
                       request->unsupported_field);
    start->start.finish = request->finish;
    if (!within(request->message_count, TB_MESSAGES_MAX, "messages", err) ||
        !within(request->tool_count, TB_TOOLS_MAX, "tools", err) ||
        !within(count_json_values(request), TB_JSON_VALUES_MAX,
                "JSON keys and values in schemas and calls' inputs", err) ||
        !take_label(start->pool, request->model, "model", &start->start.model, err) ||
        !take_label(start->pool, request->agent, "agent", &start->start.agent, err) ||
        !take_label(start->pool, request->reply_to, "reply_to", &start->start.reply_to, err) ||
        !take_label(start->pool, request->request_id, "request_id", &start->start.request_id, err))
        return TB_STATUS_OVER_LIMIT;
    if (request->has_system) {
        valid->system = tb_record_new(TB_RECORD_SYSTEM, 0);
        valid->system->system = tb_validate_text(valid->system->pool, request->system);
        valid->size += tb_json_size(valid->system->system);
    }
    for (size_t i = 0; i < request->message_count; i++) {
        tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, 0);
        tb_records_add(&valid->messages, record);
        const tb_status_t status =
            take_message(record->pool, &request->messages[i], &record->message.msg, err);
        if (status)
            return at_item(status, "messages", i, err);
        valid->size += tb_message_json_size(&record->message.msg);
    }
    tb_status_t status = take_options(&request->options, valid, err);
    if (!status && (request->has_tools || request->tool_count > 0))
        status = take_tools(request->tools, request->tool_count, false, valid, err);
    if (!status && request->remote_tool_count > 0)
        status = take_tools(request->remote_tools, request->remote_tool_count, true, valid, err);
    return status;
}

void tb_valid_request_free(tb_valid_request_t *valid) {
    tb_record_free(valid->start);
    tb_record_free(valid->system);
    tb_record_free(valid->tools);
    tb_record_free(valid->remote_tools);
    tb_records_free(&valid->messages);
}

static bool take_answer(tb_record_t *record, const tb_answer_t *in, tb_err_t *err) {
    tb_answer_t *out = &record->message;
    if (in->stop == TB_STOP_NONE)
        return tb_fail(err, "it has no stop reason");
    if (tb_message_size(&in->msg) > TB_ANSWER_MAX)
        return tb_fail(err, "it is larger than the limit of %zu MiB", TB_ANSWER_MAX / TB_MIB);
    if (take_message(record->pool, &in->msg, &out->msg, err) != TB_STATUS_ACCEPTED)
        return false;
    if (in->msg.provider_state.len > 0 &&
        !tb_json_object_text(record->pool, in->msg.provider_state, &out->msg.provider_state, err))
        return tb_fail(err, "provider_state_json is %s", err->text);
    out->usage = in->usage;
    out->reasoning =
        tb_validate_text(record->pool, tb_utf8_cut(in->reasoning, TB_LOGGED_REASONING_MAX));
    out->notice = tb_validate_text(record->pool, tb_utf8_cut(in->notice, TB_ERROR_TEXT_MAX));
    /* Agents run the calls if and only if they see TOOL_USE. */
    out->stop = in->stop == TB_MAX_TOKENS ? TB_MAX_TOKENS
                : in->msg.call_count      ? TB_TOOL_USE
                                          : TB_END_TURN;
    return true;
}

tb_record_t *tb_validate_answer(const tb_answer_t *answer, uint64_t turn, tb_err_t *err) {
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, turn);
    if (take_answer(record, answer, err))
        return record;
    tb_record_free(record);
    return NULL;
}
