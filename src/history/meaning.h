/* Agents change the form of an answer when they send it back: they trim its text, and write a
 * call's input afresh. These functions write what stays the same, for a hash. The output is not for
 * reading. */
#pragma once

#include "core/buf.h"
#include "history/message.h"

/* Writes `bytes` so that they cannot run into what follows. */
void tb_meaning_add_exact(tb_buf_t *out, tb_str_t bytes);
/* Writes the message's text blocks as one text, with no white space. */
void tb_meaning_add_text(tb_buf_t *out, const tb_message_t *msg);
/* Ignores the order of members, and the spelling of strings and numbers. `json` may be any text. */
void tb_meaning_add_json(tb_buf_t *out, tb_str_t json);
