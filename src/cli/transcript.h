/* Formats log records as text for a person. Only a record's heading starts in the first column,
 * and control characters are escaped. So the text of a message cannot imitate a record or
 * control the terminal. */
#pragma once

#include "history/record.h"

void tb_transcript_add(tb_buf_t *out, const tb_record_t *record);

/* ---- The parts of that, for relayed_transcript.c. None ends its last line. ---- */

void tb_transcript_add_time(tb_buf_t *out, const tb_record_t *record);
void tb_transcript_add_body(tb_buf_t *out, const tb_record_t *record); /* All but the time. */
void tb_transcript_add_message(tb_buf_t *out, const tb_answer_t *answer);
void tb_transcript_add_content(tb_buf_t *out, const tb_message_t *msg); /* Its blocks and calls. */
void tb_transcript_add_text(tb_buf_t *out, tb_str_t text);              /* On lines of its own. */
/* Writes `before` and the value, if there is one. */
void tb_transcript_add_field(tb_buf_t *out, const char *before, tb_str_t value);
/* Writes `before` and the JSON, with only the length of long base64, as of an image. */
void tb_transcript_add_json(tb_buf_t *out, const char *before, tb_str_t json);
