#include "cli/transcript.h"

#include "cli/screen.h"

#include <inttypes.h>
#include <string.h>

#define INDENT "    "

/* Writes `before` and the value, if there is one. */
static void put_field(tb_buf_t *out, const char *before, tb_str_t value) {
    if (value.len == 0)
        return;
    tb_buf_puts(out, before);
    tb_screen_escape(out, value);
}

static void put_text(tb_buf_t *out, tb_str_t text) {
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

static void put_message(tb_buf_t *out, const tb_answer_t *answer) {
    const tb_message_t *msg = &answer->msg;
    tb_buf_puts(out, tb_role_names[msg->role]);
    put_field(out, " ", msg->agent);
    put_field(out, msg->is_error ? ", error of " : ", result of ", msg->call_id);
    if (answer->stop != TB_STOP_NONE)
        tb_buf_printf(out,
                      " (%s; tokens: %" PRIu64 " in, %" PRIu64 " of them cached, %" PRIu64 " out)",
                      tb_stop_names[answer->stop], answer->usage.input_tokens,
                      answer->usage.cached_input_tokens, answer->usage.output_tokens);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (block->type == TB_TEXT) {
            put_text(out, block->data);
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

static void put_turn(tb_buf_t *out, const tb_record_t *record) {
    tb_buf_printf(out, "turn %" PRIu64 "%s", record->turn, record->start.finish ? ", finish" : "");
    put_field(out, ", model ", record->start.model);
    put_field(out, ", agent ", record->start.agent);
    put_field(out, ", request ", record->start.request_id);
    put_field(out, ", replying to ", record->start.reply_to);
}

static void put_record(tb_buf_t *out, const tb_record_t *record) {
    switch (record->type) {
    case TB_RECORD_MESSAGE:
        put_message(out, &record->message);
        break;
    case TB_RECORD_TURN:
        put_turn(out, record);
        break;
    case TB_RECORD_SYSTEM:
        tb_buf_puts(out, "system");
        put_text(out, record->system);
        break;
    case TB_RECORD_TOOLS:
        tb_buf_puts(out, "tools");
        for (size_t i = 0; i < record->tools.count; i++)
            put_field(out, i ? ", " : ": ", record->tools.items[i].name);
        break;
    case TB_RECORD_FAILED:
        tb_buf_printf(out, "failed with %" PRId32 " (%s)", record->ending.error.code,
                      tb_error_kind_names[record->ending.error.kind]);
        put_field(out, ": ", record->ending.error.message);
        put_text(out, record->ending.text);
        break;
    case TB_RECORD_CANCELLED:
        tb_buf_puts(out, "cancelled");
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
    case TB_RECORD_RESET:
        tb_buf_puts(out, "reset");
        break;
    case TB_RECORD_REPAIRED:
        tb_buf_printf(out, "repaired; lines set aside: %zu", record->repair.set_aside);
        break;
    case TB_RECORD_REQUEST:
    case TB_RECORD_CALLS:
    case TB_RECORD_OTHER:
        tb_buf_puts(out, "an event that this version does not know");
        break;
    }
}

void tb_transcript_add(tb_buf_t *out, const tb_record_t *record) {
    tb_screen_escape(out, record->time.len ? record->time : TB_STR("-"));
    tb_buf_puts(out, " ");
    put_record(out, record);
    tb_buf_puts(out, "\n");
}
