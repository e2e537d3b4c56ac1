/* Serves APPEND (store/protocol.h). The appends that arrive together are one statement, and so one
 * commit, with their answers' keys and the holds that they give back.
 *
 * A request names the line that it follows, so it always makes the same lines. That is how the
 * database knows one that is sent again, and why the worker remembers nothing of a log. */
#pragma once

#include "store/protocol.h"

/* Copies `records`. May store the batch, if that is full. */
void tb_pg_appends_add(const tb_log_request_t *request, uint64_t id, tb_str_t records);
bool tb_pg_appends_use_hold(uint64_t hold); /* Whether one of those that wait does. */
void tb_pg_appends_store(void);
void tb_pg_appends_drop(void); /* Those that wait are not stored, and get no reply. */
