#include "cli/transcript.h"

#include "cli/screen.h"
#include "history/notice.h"
#include "history/options_json.h"

#include <inttypes.h>
#include <string.h>

#define INDENT "    "
#define LONG_BASE64 1024

void tb_transcript_add_field(tb_buf_t *out, const char *before, tb_str_t value) {
    if (value.len == 0)
        return;
    tb_buf_puts(out, before);
    tb_screen_escape(out, value);
}

void tb_transcript_add_text(tb_buf_t *out, tb_str_t text) {
    for (tb_str_t line; tb_str_next_line(&text, &line);) {
        tb_str_take_end(&line, "\r");
        tb_buf_puts(out, "\n" INDENT);
        for (const char *tab; line.len > 0 && (tab = memchr(line.ptr, '\t', line.len));) {
            tb_screen_escape(out, (tb_str_t){line.ptr, (size_t)(tab - line.ptr)});
            tb_buf_puts(out, "\t");
            line = tb_str_skip(line, (size_t)(tab + 1 - line.ptr));
        }
        tb_screen_escape(out, line);
    }
}

static size_t base64_prefix(tb_str_t text) {
    size_t len = 0;
    while (len < text.len && tb_str_is_word((tb_str_t){text.ptr + len, 1}, "+/=-_"))
        len++;
    return len;
}

void tb_transcript_add_json(tb_buf_t *out, const char *before, tb_str_t json) {
    tb_buf_puts(out, before);
    for (size_t at = 0; at < json.len;) {
        const size_t len = base64_prefix(tb_str_skip(json, at));
        if (len < LONG_BASE64) {
            at += len + 1;
            continue;
        }
        tb_screen_escape(out, (tb_str_t){json.ptr, at});
        tb_buf_printf(out, "[%zu characters of base64]", len);
        json = tb_str_skip(json, at + len);
        at = 0;
    }
    tb_screen_escape(out, json);
}

void tb_transcript_add_content(tb_buf_t *out, const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (block->type == TB_TEXT) {
            tb_transcript_add_text(out, block->data);
        } else if (block->type == TB_BLOCK_UNKNOWN) {
            tb_transcript_add_json(out, "\n  block: ", block->data);
        } else if (block->type == TB_PDF) {
            tb_buf_printf(out, "\n  PDF of %zu bytes", block->data.len);
            tb_transcript_add_field(out, ", ", block->name);
        } else {
            tb_buf_printf(out, "\n  image of %zu bytes", block->data.len);
            tb_transcript_add_field(out, ", ", block->media_type);
        }
    }
    for (size_t i = 0; i < msg->call_count; i++) {
        tb_buf_puts(out, "\n  call");
        tb_transcript_add_field(out, " ", msg->calls[i].id);
        tb_transcript_add_field(out, ": ", msg->calls[i].name);
        tb_transcript_add_field(out, " ", msg->calls[i].input);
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

void tb_transcript_add_message(tb_buf_t *out, const tb_answer_t *answer) {
    const tb_message_t *msg = &answer->msg;
    tb_buf_puts(out, tb_role_names[msg->role]);
    tb_transcript_add_field(out, " ", msg->agent);
    tb_transcript_add_field(out, msg->is_error ? ", error of " : ", result of ", msg->call_id);
    if (answer->stop != TB_STOP_NONE)
        put_outcome(out, answer);
    tb_transcript_add_content(out, msg);
}

static void put_turn(tb_buf_t *out, const tb_record_t *record) {
    tb_buf_printf(out, "turn %" PRIu64 "%s", record->turn,
                  record->start.is_partial ? ", results only"
                  : record->start.finish   ? ", finish"
                                           : "");
    tb_transcript_add_field(out, ", model ", record->start.model);
    tb_transcript_add_field(out, ", agent ", record->start.agent);
    tb_transcript_add_field(out, ", request ", record->start.request_id);
    tb_transcript_add_field(out, ", replying to ", record->start.reply_to);
    tb_pool_t *pool = tb_pool_new();
    tb_transcript_add_field(out, ", options ", tb_options_text(pool, record->start.options));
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

void tb_transcript_add_body(tb_buf_t *out, const tb_record_t *record) {
    switch (record->type) {
    case TB_RECORD_MESSAGE:
        tb_transcript_add_message(out, &record->message);
        break;
    case TB_RECORD_TURN:
    case TB_RECORD_REQUEST:
        put_turn(out, record);
        break;
    case TB_RECORD_SYSTEM:
        tb_buf_puts(out, "system");
        tb_transcript_add_text(out, record->system);
        break;
    case TB_RECORD_TOOLS:
        tb_buf_puts(out, "tools");
        for (size_t i = 0; i < record->tools.count; i++)
            tb_transcript_add_field(out, i ? ", " : ": ", record->tools.items[i].name);
        break;
    case TB_RECORD_FAILED:
        tb_buf_printf(out, "failed with %" PRId32 " (%s)", record->ending.error.code,
                      tb_error_kind_names[record->ending.error.kind]);
        tb_transcript_add_field(out, ": ", record->ending.error.message);
        tb_transcript_add_text(out, record->ending.text);
        break;
    case TB_RECORD_FALLBACK:
        tb_transcript_add_field(out, "falls back to ", record->ending.next_model);
        tb_transcript_add_field(out, ", since ", record->ending.failed_model);
        tb_buf_printf(out, " failed with %" PRId32, record->ending.error.code);
        tb_transcript_add_field(out, ": ", record->ending.error.message);
        break;
    case TB_RECORD_CANCELLED:
        tb_buf_puts(out, record->ending.ends_task ? "the task was cancelled" : "cancelled");
        tb_transcript_add_text(out, record->ending.text);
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
    case TB_RECORD_OTHER:
        tb_buf_puts(out, "an event that this version does not know");
        break;
    }
}

void tb_transcript_add_time(tb_buf_t *out, const tb_record_t *record) {
    tb_screen_escape(out, record->time.len ? record->time : TB_STR("-"));
    tb_buf_puts(out, " ");
}

void tb_transcript_add(tb_buf_t *out, const tb_record_t *record) {
    tb_transcript_add_time(out, record);
    tb_transcript_add_body(out, record);
    tb_buf_puts(out, "\n");
}
