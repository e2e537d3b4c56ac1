/* What both stores know of the inbox's changes, which inbox_db.h describes. */
#pragma once

#include "process/ipc.h"
#include "json/json.h"

/* A line of inbox.jsonl is changes between these two. */
#define TB_INBOX_VERSION 1
#define TB_INBOX_LINE_START "{\"v\":" TB_TEXT_OF(TB_INBOX_VERSION) ",\"changes\":"
#define TB_INBOX_LINE_END "}\n"
/* JSON levels to parse: the list, and each [key, value] pair. Values stay unparsed text. */
#define TB_INBOX_CHANGES_DEPTH 2

bool tb_inbox_changes_are_valid(const tb_json_t *changes);
/* Leaves `summary` empty unless the value has large content. */
void tb_inbox_summarize(tb_buf_t *summary, tb_str_t value);

/* ---- Answering INBOX_READ (protocol.h) ---- */

/* If this is 0, the worker reads the contents anew. */
uint64_t tb_inbox_read_offset(const tb_ipc_msg_t *request);
/* Frees `contents` after their last part. */
void tb_inbox_send_part(tb_ipc_t *server, const tb_ipc_msg_t *request, tb_buf_t *contents);
