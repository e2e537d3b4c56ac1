/* Between the server and the log worker. A conversation has one request under way at most. READ and
 * APPEND each get a LOG_REPLY with their id, and may be sent again to a worker that has started
 * anew. CLOSE lets the worker forget the conversation. SPENT is a tb_spent_t: the server sends it
 * before the ending that it counts, and the worker sends all that it has before any reply.
 *
 * JOURNAL_READ and JOURNAL_WRITE carry the changes of store/inbox_db.h. Each gets DONE or REFUSED
 * with its id, which is 0 for a read. The inbox may be larger than any one message, so it is read
 * in parts: a read's body is the offset of the part that it asks for, as a uint64_t, or is empty
 * for the first part. A part of less than TB_INBOX_PART_SIZE is the last. */
#pragma once

#include "history/layout.h"
#include "history/line_reader.h"
#include "store/logfile.h"

/* For APPEND, the records follow. */
typedef struct {
    char name[TB_LOG_NAME_SIZE];
    uint64_t lines;   /* READ: how many the server has. */
    tb_chain_t chain; /* APPEND: the line that the records follow. */
} tb_log_request_t;

/* The lines that were read follow, and then the text of an error. An earlier line may turn out to
 * be the real damage, so they come with an error too. */
typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_log_status_t status;
    tb_chain_t chain;
    size_t cause_len;
} tb_log_reply_t;

#define TB_LOG_MESSAGE_MAX (TB_LINE_MAX + 2 * TB_MIB)
#define TB_INBOX_PART_SIZE (4 * TB_MIB)
#define TB_LOGS_KEPT_MAX 16384 /* Conversations whose ends the worker remembers. */
