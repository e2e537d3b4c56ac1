#include "transcript/text.h"

#include "core/utf8.h"
#include "history/notice.h"
#include "history/options_json.h"

#include <inttypes.h>
#include <string.h>

#define INDENT "    "
#define LONG_BASE64 1024

static void put_field(tb_buf_t *out, const char *before, tb_str_t value) {
    if (value.len == 0)
        return;
    tb_buf_puts(out, before);
    tb_utf8_add_escaped(out, value);
}

static void put_text(tb_buf_t *out, tb_str_t text) {
    for (tb_str_t line; tb_str_next_line(&text, &line);) {
        tb_str_take_end(&line, "\r");
        tb_buf_puts(out, "\n" INDENT);
        for (const char *tab; line.len > 0 && (tab = memchr(line.ptr, '\t', line.len));) {
            tb_utf8_add_escaped(out, (tb_str_t){line.ptr, (size_t)(tab - line.ptr)});
            tb_buf_puts(out, "\t");
            line = tb_str_skip(line, (size_t)(tab + 1 - line.ptr));
        }
        tb_utf8_add_escaped(out, line);
    }
}

static size_t base64_prefix(tb_str_t text) {
    size_t len = 0;
    while (len < text.len && tb_str_is_word((tb_str_t){text.ptr + len, 1}, "+/=-_"))
        len++;
    return len;
}

static void put_json(tb_buf_t *out, const char *before, tb_str_t json) {
    tb_buf_puts(out, before);
    for (size_t at = 0; at < json.len;) {
        const size_t len = base64_prefix(tb_str_skip(json, at));
        if (len < LONG_BASE64) {
            at += len + 1;
            continue;
        }
        tb_utf8_add_escaped(out, (tb_str_t){json.ptr, at});
        tb_buf_printf(out, "[%zu characters of base64]", len);
        json = tb_str_skip(json, at + len);
        at = 0;
    }
    tb_utf8_add_escaped(out, json);
}

static void put_content(tb_buf_t *out, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (block->type == TB_TEXT) {
            put_text(out, block->data);
        } else if (block->type == TB_BLOCK_UNKNOWN) {
            put_json(out, "\n  block: ", block->data);
        } else if (block->type == TB_PDF) {
            tb_buf_printf(out, "\n  PDF of %zu bytes", block->data.len);
            put_field(out, ", ", block->name);
        } else {
            tb_buf_printf(out, "\n  image of %zu bytes", block->data.len);
            put_field(out, ", ", block->media_type);
        }
    }
    for (size_t i = 0; i < msg->call_count; i++) {
        tb_buf_puts(out, "\n  call");
        put_field(out, " ", msg->calls[i].id);
        put_field(out, ": ", msg->calls[i].name);
        put_field(out, " ", msg->calls[i].input);
    }
}

static void put_outcome(tb_buf_t *out, const tb_answer_t *answer) {
    const tb_usage_t *usage = &answer->usage;
    tb_buf_printf(out, " (%s; tokens: %" PRIu64 " in, %" PRIu64 " of them cached",
                  tb_stop_names[answer->stop], usage->input_tokens, usage->cached_input_tokens);
    if (usage->cache_write_input_tokens > 0)
        tb_buf_printf(out, ", %" PRIu64 " written to the cache", usage->cache_write_input_tokens);
    tb_buf_printf(out, ", %" PRIu64 " out", usage->output_tokens);
    if (usage->reasoning_tokens > 0)
        tb_buf_printf(out, ", %" PRIu64 " of them reasoning", usage->reasoning_tokens);
    tb_buf_puts(out, ")");
}

static void put_message(tb_buf_t *out, const tb_answer_t *answer) {
    const tb_message_t *msg = &answer->msg;
    tb_buf_puts(out, tb_role_names[msg->role]);
    put_field(out, " ", msg->agent);
    put_field(out, msg->is_error ? ", error of " : ", result of ", msg->call_id);
    if (answer->stop != TB_STOP_NONE)
        put_outcome(out, answer);
    put_content(out, msg);
}

static void put_own_start(tb_buf_t *out, const tb_record_t *record) {
    tb_buf_printf(out, "turn %" PRIu64 "%s", record->turn,
                  record->start.is_partial ? ", results only"
                  : record->start.finish   ? ", finish"
                                           : "");
    put_field(out, ", model ", record->start.model);
    put_field(out, ", agent ", record->start.agent);
    put_field(out, ", request ", record->start.request_id);
    put_field(out, ", replying to ", record->start.reply_to);
    tb_pool_t *pool = tb_pool_new();
    put_field(out, ", options ", tb_options_text(pool, record->start.options));
    tb_pool_free(pool);
}

static void put_cutback(tb_buf_t *out, const tb_record_t *record) {
    tb_buf_t notice = {0};
    tb_notice_add(&notice, record, false);
    tb_buf_add(out, tb_buf_str(&notice));
    tb_buf_free(&notice);
    if (record->cutback.keeps > 0)
        tb_buf_printf(out, " (the newest %zu messages are sent)", record->cutback.keeps);
    if (record->cutback.lasting) {
        tb_buf_puts(out, "; if this is answered, from now on: ");
        tb_cutbacks_describe(out, record->cutback.lasting);
    }
}

void tb_transcript_describe_event(tb_buf_t *out, const tb_record_t *record) {
    switch (record->type) {
    case TB_RECORD_FAILED:
        tb_buf_printf(out, "failed with %" PRId32 " (%s)", record->ending.error.code,
                      tb_error_kind_names[record->ending.error.kind]);
        put_field(out, ": ", record->ending.error.message);
        put_text(out, record->ending.text);
        break;
    case TB_RECORD_FALLBACK:
        put_field(out, "falls back to ", record->ending.next_model);
        put_field(out, ", since ", record->ending.failed_model);
        tb_buf_printf(out, " failed with %" PRId32, record->ending.error.code);
        put_field(out, ": ", record->ending.error.message);
        break;
    case TB_RECORD_CANCELLED:
        tb_buf_puts(out, record->ending.ends_task ? "the task was cancelled" : "cancelled");
        put_text(out, record->ending.text);
        break;
    case TB_RECORD_DROPPED:
        tb_buf_puts(out, "dropped from the history: all that has had no answer");
        if (record->dropped.since > 0)
            tb_buf_printf(out, ", since turn %" PRIu64, record->dropped.since);
        if (record->dropped.until > 0)
            tb_buf_printf(out, ", before turn %" PRIu64, record->dropped.until);
        break;
    case TB_RECORD_WINDOW:
        tb_buf_printf(out, "window moved to the newest %zu messages", record->window_keeps);
        break;
    case TB_RECORD_CUTBACK:
        put_cutback(out, record);
        break;
    case TB_RECORD_RESET:
        tb_buf_puts(out, "reset");
        break;
    case TB_RECORD_REPAIRED:
        tb_buf_printf(out, "repaired; lines set aside: %zu", record->repair.set_aside);
        break;
    case TB_RECORD_CALLS:
        tb_buf_puts(out, "assistant, while still answering");
        break;
    default:
        tb_buf_puts(out, "an event that this version does not know");
        break;
    }
}

/* ---- Entries ---- */

/* The text of one record. */
typedef struct {
    tb_buf_t *out;
    bool shows_reasoning, has_begun;
} writer_t;

/* Ends the lines before, and starts a heading. Relayed turns interleave, so each names its own. */
static void put_heading(writer_t *writer, const tb_entry_t *entry) {
    const tb_record_t *record = entry->record;
    tb_buf_puts(writer->out, writer->has_begun ? "\n" : "");
    writer->has_begun = true;
    tb_utf8_add_escaped(writer->out, record->time.len ? record->time : TB_STR("-"));
    tb_buf_puts(writer->out, " ");
    if (record->relayed)
        tb_buf_printf(writer->out, "turn %" PRIu64 "%s", record->turn,
                      entry->type == TB_ENTRY_START ? "" : ": ");
}

static void put_relayed_start(tb_buf_t *out, const tb_record_t *record) {
    put_field(out, ", model ", record->start.model);
    tb_buf_printf(out, ", API %s", tb_endpoints[record->relayed->endpoint].name);
    if (!tb_str_eq(record->relayed->asked_model, record->start.model))
        put_field(out, ", asked for ", record->relayed->asked_model);
}

/* A system prompt, or tools. */
static void put_setting(tb_buf_t *out, const char *name, const tb_entry_t *entry) {
    tb_buf_puts(out, name);
    if (entry->other_turn > 0) {
        tb_buf_printf(out, ", as in turn %" PRIu64, entry->other_turn);
        return;
    }
    if (entry->record->relayed && entry->text.len == 0 && entry->count == 0)
        tb_buf_puts(out, ": none");
    put_text(out, entry->text);
    for (size_t i = 0; i < entry->count; i++)
        put_field(out, i ? ", " : ": ", entry->names[i]);
}

static void put_sent(tb_buf_t *out, const tb_entry_t *entry) {
    static const char *const marks[] = {
        [TB_GIVEN_UNCHECKED] = "but no model gave this of late",
        [TB_GIVEN_NOT] = "but no model gave this through Tightbeam",
        [TB_GIVEN_WITH_OTHER_INPUT] = "but a call's arguments differ from those of turn",
        [TB_GIVEN_AFTER_PREFILL] = "the agent's own start, and then the answer of turn",
        [TB_GIVEN_IN_PART] = "a part of the answer of turn",
        [TB_GIVEN_WHOLE] = "the answer of turn",
    };
    if (entry->origin) {
        tb_buf_printf(out, "assistant, %s", marks[entry->origin->given]);
        if (entry->origin->given > TB_GIVEN_NOT)
            tb_buf_printf(out, " %" PRIu64, entry->origin->turn);
        if (entry->msg)
            put_content(out, entry->msg);
    } else if (entry->is_system) {
        tb_buf_puts(out, "system");
        put_content(out, entry->msg);
    } else {
        put_message(out, &(tb_answer_t){.msg = *entry->msg});
    }
}

static void put_branch(tb_buf_t *out, const tb_entry_t *entry) {
    if (entry->relation == TB_BRANCH_UNRELATED)
        tb_buf_puts(out, "\n  a history of its own, unrelated to the turns before");
    else if (entry->relation == TB_BRANCH_REPEATS)
        tb_buf_printf(out, "\n  repeats the history of turn %" PRIu64, entry->other_turn);
    else
        tb_buf_printf(out, "\n  departs from the history of turn %" PRIu64 "%s at message %zu",
                      entry->other_turn, entry->relation == TB_BRANCH_ENDS_EARLY ? ": ends" : "",
                      entry->position);
}

static void put_entry(void *context, const tb_entry_t *entry) {
    writer_t *writer = context;
    tb_buf_t *out = writer->out;
    if (entry->type == TB_ENTRY_REASONING && !writer->shows_reasoning)
        return;
    /* The entries of only relayed turns add to the heading before them, except KEPT. */
    if (entry->type <= TB_ENTRY_EVENT || entry->type == TB_ENTRY_KEPT)
        put_heading(writer, entry);
    switch (entry->type) {
    case TB_ENTRY_START:
        if (entry->record->relayed)
            put_relayed_start(out, entry->record);
        else
            put_own_start(out, entry->record);
        break;
    case TB_ENTRY_SYSTEM:
        put_setting(out, "system", entry);
        break;
    case TB_ENTRY_TOOLS:
        put_setting(out, "tools", entry);
        break;
    case TB_ENTRY_MESSAGE:
        put_sent(out, entry);
        break;
    case TB_ENTRY_REASONING:
        tb_buf_puts(out, "reasoning");
        put_text(out, entry->text);
        break;
    case TB_ENTRY_ANSWER:
        put_message(out, &entry->record->message);
        break;
    case TB_ENTRY_EVENT:
        tb_transcript_describe_event(out, entry->record);
        break;
    case TB_ENTRY_CALLS:
        put_content(out, entry->msg);
        break;
    case TB_ENTRY_OUTPUT:
        put_json(out, "\n  output: ", entry->text);
        break;
    case TB_ENTRY_NOTE:
        put_field(out, "\n  note: ", entry->text);
        break;
    case TB_ENTRY_CHANGE:
        put_field(out, "\n  changed: ", entry->text);
        break;
    case TB_ENTRY_LOSS:
        put_field(out, "\n  ", entry->text);
        break;
    case TB_ENTRY_BRANCH:
        put_branch(out, entry);
        break;
    case TB_ENTRY_KEPT:
        tb_buf_printf(out, "messages %zu to %zu are those from %zu on in turn %" PRIu64,
                      entry->position, entry->position + entry->count - 1, entry->other_position,
                      entry->other_turn);
        break;
    case TB_ENTRY_THINKING:
        tb_buf_printf(out,
                      "\n  message %zu has thinking that no logged answer has:", entry->position);
        put_text(out, entry->text);
        break;
    case TB_ENTRY_ITEM:
        put_json(out, "\n  an item with only thinking, or nothing: ", entry->text);
        break;
    }
}

void tb_transcript_add_text(tb_transcript_t *transcript, const tb_record_t *record,
                            bool shows_reasoning, tb_buf_t *out) {
    writer_t writer = {out, .shows_reasoning = shows_reasoning};
    tb_transcript_read(transcript, record, &(tb_entry_sink_t){put_entry, &writer});
    tb_buf_puts(out, "\n");
}
