/* Tells the agent and the operator what a request leaves out, and why. A notice holds no text of
 * the conversation, and names no model. */
#pragma once

#include "history/record.h"

/* Appends the notice for a `cutback`, `window` or `dropped` record, after "; " if `out` holds one
 * already. Only in a turn that `is_answered` does a cutback prove to be needed, and last. */
void tb_notice_add(tb_buf_t *out, const tb_record_t *record, bool is_answered);
