/* Reads the parts of a message that are not plain text. messages.c has left each as an unknown
 * block. The three protocols' types do not collide, so one table serves all. */
#include "core/crypto.h"
#include "history/attachment.h"
#include "protocol/translator.h"

#include <strings.h>

typedef struct {
    tb_translator_t *translator;
    tb_pool_t *pool;
    tb_message_t *msg;
} content_t;

static void add_block(const content_t *content, tb_block_t block) {
    tb_message_t *msg = content->msg;
    msg->blocks = tb_pool_grow(content->pool, msg->blocks, msg->block_count, sizeof(block));
    msg->blocks[msg->block_count++] = block;
}

static void add_text(const content_t *content, tb_str_t text) {
    add_block(content, (tb_block_t){TB_TEXT, .data = text});
}

/* Adds a line such as "[File: notes.txt]", unless `name` is empty. */
static void add_label(const content_t *content, const char *label, tb_str_t name) {
    if (name.len > 0)
        add_text(content, tb_pool_printf(content->pool, "[%s: %.*s]", label, TB_FMT(name)));
}

static void leave_out(const content_t *content, const tb_json_t *part) {
    tb_translator_leave_out(content->translator, "part", tb_json_get_string(part, "type"));
}

/* An answer to a user's message would be wrong without all of that message. But an agent cannot
 * change what a tool returned, so the model is told instead, and can try another way. */
static void give_up_on(const content_t *content, const tb_json_t *part, const char *what,
                       const char *remedy) {
    if (content->msg->role == TB_USER) {
        tb_translator_refuse(content->translator, part, what, remedy);
        return;
    }
    leave_out(content, part);
    if (content->msg->role == TB_TOOL)
        add_label(content, "Left out, because it cannot be shown", tb_str(what));
}

/* ---- Images and files ---- */

/* `data` is base64, or a data: URL that has base64. */
static bool decode(tb_pool_t *pool, tb_str_t data, tb_str_t *bytes) {
    if (data.len > strlen("data:") && strncasecmp(data.ptr, "data:", strlen("data:")) == 0) {
        const char *comma = memchr(data.ptr, ',', data.len);
        if (!comma)
            return false;
        tb_str_t head = {data.ptr, (size_t)(comma - data.ptr)};
        data = tb_str_skip(data, head.len + 1);
        if (!tb_str_take_end(&head, ";base64"))
            return false;
    }
    return data.len > 0 && tb_base64_decode(pool, data, bytes);
}

static void add_file(const content_t *content, const tb_json_t *part, tb_str_t data, tb_str_t name,
                     bool is_image) {
    tb_str_t bytes;
    tb_block_t block;
    size_t text_room = SIZE_MAX; /* The request's size is the limit. */
    if (content->msg->role == TB_ASSISTANT)
        leave_out(content, part);
    else if (!decode(content->pool, data, &bytes))
        give_up_on(content, part, "content that is not in base64",
                   "send it in base64, with padding and on one line");
    else if (tb_attachment_to_block(content->pool, name, bytes, &text_room, &block) ||
             (is_image && block.type == TB_TEXT))
        give_up_on(content, part, "a file of this format",
                   is_image ? "send a PNG, JPEG, GIF or WebP image"
                            : "send a PDF, or text in UTF-8");
    else
        add_block(content, block);
}

static void read_image(const content_t *content, const tb_json_t *part) {
    const tb_json_t *data = tb_json_get_given(part, "image_url");
    if (!data)
        data = tb_json_get(tb_json_get(part, "source"), "data");
    if (tb_json_is(data, TB_JSON_OBJECT))
        data = tb_json_get(data, "url");
    add_file(content, part, tb_json_string(data), TB_STR(""), true);
}

static void read_file(const content_t *content, const tb_json_t *part) {
    const tb_json_t *inner = tb_json_get_given(part, "file");
    const tb_json_t *file = inner ? inner : part;
    const tb_str_t data = tb_json_get_string(file, "file_data");
    add_file(content, part, data.len ? data : tb_json_get_string(file, "file_url"),
             tb_json_get_string(file, "filename"), false);
}

/* The text and images that a document, a search result or an agent's message is made of. */
static void read_inner_parts(const content_t *content, const tb_json_t *parts) {
    TB_EACH_OF (part, parts) {
        const tb_json_t *text = part->type == TB_JSON_STRING ? part : tb_json_get(part, "text");
        if (tb_json_is(text, TB_JSON_STRING))
            add_text(content, text->string);
        else if (tb_str_has(tb_json_get_string(part, "type"), "image"))
            read_image(content, part);
        else
            give_up_on(content, part, "a part that is neither text nor an image", "remove it");
    }
}

static void leave_out_citations(const content_t *content, const tb_json_t *part) {
    if (tb_json_get_bool(tb_json_get(part, "citations"), "enabled"))
        tb_translator_leave_out(content->translator, "field", TB_STR("citations"));
}

static void read_document(const content_t *content, const tb_json_t *part) {
    const tb_json_t *source = tb_json_get(part, "source");
    const tb_str_t type = tb_json_get_string(source, "type");
    const tb_str_t title = tb_json_get_string(part, "title");
    if (tb_str_is(type, "text") || tb_str_is(type, "content")) {
        add_label(content, "File", title);
        read_inner_parts(content,
                         tb_json_get_given(source, tb_str_is(type, "text") ? "data" : "content"));
    } else {
        add_file(content, part, tb_json_get_string(source, "data"), title, false);
    }
    add_label(content, "About that file", tb_json_get_string(part, "context"));
    leave_out_citations(content, part);
}

static void read_search_result(const content_t *content, const tb_json_t *part) {
    add_label(content, "Search result", tb_json_get_string(part, "title"));
    add_label(content, "Source", tb_json_get_string(part, "source"));
    read_inner_parts(content, tb_json_get_given(part, "content"));
    leave_out_citations(content, part);
}

/* ---- Changes to the tools ---- */

static void read_tool_reference(const content_t *content, const tb_json_t *part) {
    add_label(content, "You can now call this tool", tb_json_get_string(part, "tool_name"));
}

static void read_tool_addition(const content_t *content, const tb_json_t *part) {
    const tb_json_t *tool = tb_json_get(part, "tool");
    const tb_json_t *definition = tb_json_get_given(tool, "definition");
    tb_translate_tools(content->translator, definition);
    add_label(content, "You can now call this tool",
              tb_json_get_string(definition ? definition : tool, "name"));
}

/* The tool stays in the list, so that the request still starts as the earlier ones did. */
static void read_tool_removal(const content_t *content, const tb_json_t *part) {
    add_label(content, "Do not call this tool any more",
              tb_json_get_string(tb_json_get(part, "tool"), "name"));
}

static void read_additional_tools(const content_t *content, const tb_json_t *part) {
    tb_translate_tools(content->translator, tb_json_get_given(part, "tools"));
}

static void read_found_tools(const content_t *content, const tb_json_t *part) {
    read_additional_tools(content, part);
    TB_JSON_EACH_ITEM (tool, tb_json_get(part, "tools"))
        add_label(content, "Found, and now among your tools", tb_json_get_string(tool, "name"));
}

/* ---- Other parts ---- */

static void read_agent_message(const content_t *content, const tb_json_t *part) {
    add_label(content, "Message from the agent", tb_json_get_string(part, "author"));
    read_inner_parts(content, tb_json_get_given(part, "content"));
}

static void read_time(const content_t *content, const tb_json_t *part) {
    add_label(content, "Current time", tb_json_get_string(part, "current_time"));
}

/* A compaction stands for all the history before it. Only Anthropic's can be read. */
static void read_compaction(const content_t *content, const tb_json_t *part) {
    const tb_str_t summary = tb_json_get_string(part, "content");
    if (summary.len == 0 && tb_json_get_given(part, "encrypted_content"))
        tb_translator_refuse(content->translator, part, "a history that a provider has encrypted",
                             "start a new conversation");
    add_text(content, summary);
}

static void refuse_compaction(const content_t *content, const tb_json_t *part) {
    tb_translator_refuse(content->translator, part, "a request for compaction by the provider",
                         "ask the model for a summary");
}

static void read_status(const content_t *content, const tb_json_t *part) {
    add_label(content, "Status", tb_json_get_string(part, "status"));
}

static const struct {
    const char *type;
    void (*read)(const content_t *content, const tb_json_t *part); /* NULL if it has no content. */
} part_readers[] = {
    {"image", read_image},
    {"image_url", read_image},
    {"input_image", read_image},
    {"file", read_file},
    {"input_file", read_file},
    {"document", read_document},
    {"search_result", read_search_result},
    {"tool_reference", read_tool_reference},
    {"tool_addition", read_tool_addition},
    {"tool_removal", read_tool_removal},
    {"additional_tools", read_additional_tools},
    {"tool_search_output", read_found_tools},
    {"agent_message", read_agent_message},
    {"current_time_reminder", read_time},
    {"compaction", read_compaction},
    {"compaction_trigger", refuse_compaction},
    {"apply_patch_call_output", read_status},
    {"function_call_output", NULL},
    {"custom_tool_call_output", NULL},
    {"configuration_update", NULL},
    /* Records of a provider's own work. */
    {"mcp_list_tools", leave_out},
    {"mcp_approval_request", leave_out},
    {"mcp_approval_response", leave_out},
    {"program", leave_out},
    {"reasoning_deadline", leave_out},
};

static void read_unknown(const content_t *content, const tb_block_t *block) {
    tb_err_t ignored; /* It was read before, as a part of the request. */
    const tb_json_t *part = tb_json_read(content->pool, block->data, &ignored);
    for (size_t i = 0; i < TB_COUNT(part_readers); i++) {
        if (!tb_str_is(block->media_type, part_readers[i].type))
            continue;
        if (part_readers[i].read)
            part_readers[i].read(content, part);
        return;
    }
    if (content->msg->role == TB_TOOL && block->media_type.len == 0)
        add_text(content, block->data); /* Data, such as the output of a `shell_call`. */
    else
        give_up_on(content, part,
                   tb_pool_printf(content->pool, "a part of type \"%s\"",
                                  tb_excerpt(block->media_type).text)
                       .ptr,
                   "send text, an image or a PDF");
}

void tb_translate_content(tb_translator_t *translator, tb_message_t *msg) {
    const tb_message_t sent = *msg;
    const content_t content = {translator, translator->pool, msg};
    msg->blocks = NULL;
    msg->block_count = 0;
    for (size_t i = 0; i < sent.block_count; i++) {
        if (sent.blocks[i].type == TB_TEXT)
            add_block(&content, sent.blocks[i]);
        else
            read_unknown(&content, &sent.blocks[i]);
    }
}
