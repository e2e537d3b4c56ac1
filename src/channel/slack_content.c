/* Reads what a Slack message holds.
 *
 * A message's `text` is a summary of its `blocks`. It usually has all of their words, but lacks
 * tables, and may be cut short or empty. So a block is added only if it says something that the
 * text does not. Forwarded messages, link previews and pasted tables are in `attachments`. */
#include "channel/content.h"
#include "channel/slack.h"

#define DEPTH_MAX 12 /* Of blocks and attachments within each other. */

typedef struct {
    tb_pool_t *pool;
    tb_content_t *content;
    tb_str_t summary;   /* The text that comes with the block that is being read. */
    bool has_new_words; /* That block has words that the summary lacks. */
} reader_t;

static tb_str_t unescape(tb_pool_t *pool, tb_str_t text) {
    static const char *const entities[][2] = {{"&amp;", "&"}, {"&lt;", "<"}, {"&gt;", ">"}};
    char *out = tb_pool_alloc_raw(pool, text.len + 1);
    size_t len = 0;
    while (text.len > 0) {
        size_t taken = 1;
        out[len] = *text.ptr;
        for (size_t i = 0; i < TB_COUNT(entities); i++) {
            if (tb_str_starts(text, entities[i][0])) {
                out[len] = *entities[i][1];
                taken = tb_str(entities[i][0]).len;
            }
        }
        len++;
        text = tb_str_skip(text, taken);
    }
    return (tb_str_t){out, len};
}

static tb_str_t get_markup(const reader_t *reader, const tb_json_t *object, const char *key) {
    return unescape(reader->pool, tb_json_get_string(object, key));
}

/* ---- Blocks ---- */

/* Compares line by line, because the summary of a quotation has ">" before each line. */
static void add_words(reader_t *reader, tb_str_t words) {
    tb_content_add(reader->content, words);
    for (tb_str_t line; !reader->has_new_words && tb_str_next_line(&words, &line);) {
        line = tb_str_trim(line);
        reader->has_new_words =
            line.len > 0 && !tb_str_has(reader->summary, tb_pool_copy(reader->pool, line).ptr);
    }
}

/* Adds an element that stands for something, such as a user, in the form that `text` has for it. */
static bool add_reference(const reader_t *reader, const tb_json_t *element, tb_str_t type) {
    static const struct {
        const char *type, *before, *key, *after;
    } forms[] = {
        {"user", "<@", "user_id", ">"},
        {"channel", "<#", "channel_id", ">"},
        {"usergroup", "<!subteam^", "usergroup_id", ">"},
        {"broadcast", "<!", "range", ">"},
        {"emoji", ":", "name", ":"},
        {"date", "", "fallback", ""},
        {"link", "<", "url", ">"},
    };
    for (size_t i = 0; i < TB_COUNT(forms); i++) {
        if (!tb_str_is(type, forms[i].type))
            continue;
        const tb_str_t label = tb_json_get_string(element, "text");
        tb_content_add(reader->content,
                       tb_pool_printf(reader->pool, "%s%.*s%s%.*s%s", forms[i].before,
                                      TB_FMT(tb_json_get_string(element, forms[i].key)),
                                      label.len ? "|" : "", TB_FMT(label), forms[i].after));
        return true;
    }
    return false;
}

/* NOLINTBEGIN(misc-no-recursion): DEPTH_MAX limits it, here and for attachments. */
static void add_element(reader_t *reader, const tb_json_t *element, unsigned depth);

static void add_rows(reader_t *reader, const tb_json_t *rows, unsigned depth) {
    TB_JSON_EACH_ITEM (row, rows) {
        reader->has_new_words = true;
        TB_JSON_EACH_ITEM (cell, row) {
            tb_content_add(reader->content, TB_STR("| "));
            add_element(reader, cell, depth + 1);
            tb_content_add(reader->content, TB_STR(" "));
        }
        tb_content_add(reader->content, TB_STR("|\n"));
    }
}

/* The children of these types run on in one line. Other children have a line each. */
static void add_children(reader_t *reader, const tb_json_t *children, tb_str_t type,
                         unsigned depth) {
    static const char *const inline_parents[] = {"rich_text_section", "rich_text_quote",
                                                 "rich_text_preformatted", NULL};
    TB_JSON_EACH_ITEM (child, children) {
        if (tb_str_is(type, "rich_text_list"))
            tb_content_add(reader->content, TB_STR("- "));
        add_element(reader, child, depth + 1);
        if (child->next && !tb_str_is_one_of(type, inline_parents))
            tb_content_end_line(reader->content);
    }
}

/* Goes by the members that hold text, so that a new type of block is read too. */
static void add_element(reader_t *reader, const tb_json_t *element, unsigned depth) {
    static const char *const text_keys[] = {"title", "subtitle", "text", "body", "description"};
    const tb_str_t type = tb_json_get_string(element, "type");
    if (depth > DEPTH_MAX) {
        add_words(reader, TB_STR("[Text that is nested too deeply was left out.]"));
        return;
    }
    if (add_reference(reader, element, type))
        return;
    const tb_str_t text = tb_json_get_string(element, "text");
    add_words(reader, tb_str_is(type, "mrkdwn") ? unescape(reader->pool, text) : text);
    if (tb_str_is(type, "raw_number") && text.len == 0)
        add_words(reader, tb_json_get_span(element, "value"));
    for (size_t i = 0; i < TB_COUNT(text_keys); i++) {
        if (tb_json_is(tb_json_get(element, text_keys[i]), TB_JSON_OBJECT)) {
            add_element(reader, tb_json_get(element, text_keys[i]), depth + 1);
            tb_content_end_line(reader->content);
        }
    }
    if (tb_str_is(type, "image"))
        add_words(reader, tb_pool_printf(reader->pool, "[The image \"%.*s\" is not shown.]",
                                         TB_FMT(tb_json_get_string(element, "alt_text"))));
    add_children(reader, tb_json_get(element, "elements"), type, depth);
    add_children(reader, tb_json_get(element, "fields"), type, depth);
    add_rows(reader, tb_json_get(element, "rows"), depth);
}

static void add_blocks(const reader_t *reader, const tb_json_t *blocks, tb_str_t summary,
                       unsigned depth) {
    TB_JSON_EACH_ITEM (block, blocks) {
        tb_content_t words = {0};
        reader_t block_reader = {reader->pool, &words, summary, .has_new_words = summary.len == 0};
        add_element(&block_reader, block, depth);
        if (block_reader.has_new_words) {
            tb_content_add_line(reader->content, "", tb_buf_str(&words.text), "");
            reader->content->is_cut |= words.is_cut;
        }
        tb_buf_free(&words.text);
    }
}

/* ---- Files ---- */

/* An external file gets no URL. The sender chooses that URL, and could point it at a file that
 * only the bot may read. */
tb_attachment_t tb_slack_read_file(const tb_json_t *file) {
    static const char *const page_modes[] = {"quip", "canvas", "email", "post", "space", NULL};
    tb_attachment_t attachment = {
        .url = tb_json_get_string(file, "url_private_download"),
        .name = tb_json_get_string(file, "name"),
        .size = tb_json_get_count(file, "size"),
        .is_page = tb_str_is_one_of(tb_json_get_string(file, "mode"), page_modes)};
    if (attachment.url.len == 0)
        attachment.url = tb_json_get_string(file, "url_private");
    if (tb_json_get_bool(file, "is_external"))
        attachment.url = TB_STR("");
    else if (attachment.url.len == 0)
        attachment.obstacle = "Slack gave no address for it; it may be deleted or belong to "
                              "another workspace, or the app may lack the scope files:read";
    return attachment;
}

/* In a channel that is shared through Slack Connect, an event has little more than a file's id. */
static void add_files(const reader_t *reader, const tb_json_t *files) {
    TB_JSON_EACH_ITEM (file, files) {
        const tb_str_t id = tb_json_get_string(file, "id");
        if (id.len > 0 && tb_str_is(tb_json_get_string(file, "file_access"), "check_file_info"))
            tb_content_attach(reader->content, (tb_attachment_t){.name = id, .lookup_id = id});
        else
            tb_content_attach(reader->content, tb_slack_read_file(file));
    }
}

/* ---- Attachments ---- */

static void add_attachments(const reader_t *reader, const tb_json_t *attachments, unsigned depth);

static void add_attachment_body(const reader_t *reader, const tb_json_t *attachment,
                                unsigned depth) {
    static const char *const keys[] = {"pretext", "title", "title_link", "text"};
    tb_content_t *content = reader->content;
    for (size_t i = 0; i < TB_COUNT(keys); i++)
        tb_content_add_line(content, "", get_markup(reader, attachment, keys[i]), "");
    const tb_str_t summary = get_markup(reader, attachment, "text");
    add_blocks(reader, tb_json_get(attachment, "blocks"), summary, depth);
    TB_JSON_EACH_ITEM (item, tb_json_get(attachment, "message_blocks"))
        add_blocks(reader, tb_json_get(tb_json_get(item, "message"), "blocks"), summary, depth);
    TB_JSON_EACH_ITEM (field, tb_json_get(attachment, "fields")) {
        tb_content_add_line(content, "", get_markup(reader, field, "title"), ":");
        tb_content_add_line(content, "", get_markup(reader, field, "value"), "");
    }
    add_attachments(reader, tb_json_get(attachment, "attachments"), depth + 1);
}

static void add_attachments(const reader_t *reader, const tb_json_t *attachments, unsigned depth) {
    tb_content_t *content = reader->content;
    TB_JSON_EACH_ITEM (attachment, attachments) {
        if (depth > DEPTH_MAX) {
            tb_content_add_note(content, "Text that is nested too deeply was left out.");
            return;
        }
        const bool is_forward = tb_json_get_bool(attachment, "is_share") ||
                                tb_json_get_bool(attachment, "is_msg_unfurl");
        tb_content_add_note(content, is_forward ? "Forwarded message" : "Attachment");
        tb_content_add_line(content, "From: ", get_markup(reader, attachment, "author_name"), "");
        const size_t before = content->text.len;
        add_attachment_body(reader, attachment, depth);
        if (content->text.len == before)
            tb_content_add_line(content, "", get_markup(reader, attachment, "fallback"), "");
        tb_content_add_line(content, "", get_markup(reader, attachment, "footer"), "");
        if (tb_json_get_given(attachment, "image_url"))
            tb_content_add_note(content, "Its image is not shown.");
        tb_content_add_note(content, is_forward ? "End of forwarded message" : "End of attachment");
        if (is_forward)
            add_files(reader, tb_json_get(attachment, "files"));
    }
}
/* NOLINTEND(misc-no-recursion) */

void tb_slack_read_content(tb_pool_t *pool, const tb_json_t *event, const char *mention,
                           tb_platform_message_t *message) {
    tb_content_t content = {0};
    const reader_t reader = {.pool = pool, .content = &content};
    const tb_str_t typed = get_markup(&reader, event, "text");
    add_blocks(&reader, tb_json_get(event, "blocks"), typed, 1);
    add_files(&reader, tb_json_get(event, "files"));
    add_attachments(&reader, tb_json_get(event, "attachments"), 1);
    if (!tb_content_is_command(typed, mention))
        tb_content_add_own_quote(&content, tb_slack_quote_for(message->ref));
    tb_content_finish(&content, pool, typed, mention, message);
}
