/* The messages between the server and the log worker.
 *
 * READ, APPEND: each gets a LOG_REPLY with its id. A log has at most one of them under way. Both
 * may be sent again after the worker has restarted.
 *
 * An APPEND with a number is one record of format 2, and a log may have many under way. Their ids
 * rise, and a LOG_REPLY stands for all up to its id. A failure stands for the later ones too: the
 * worker drops them, and any more of that writer's, without a reply.
 *
 * A load may start with the log's saved point. The first READ then asks for TB_PART_POINT, and gets
 * the point (point_message.h), or else the first lines. Further READs fetch the point's named
 * lines, and then the lines after the point. If the point proves useless on the way, the server
 * sends CLOSE and reads the log from its start.
 *
 * SAVE_POINT: a tb_log_request_t, and a point of lines that are acknowledged. It gets no reply.
 *
 * LOOKUP: an array of tb_answer_key_t. Gets a LOOKUP_REPLY with its id, and may be sent again.
 *
 * PROBE: gets PROBE_REPLY, whose body is empty or says why no turn could be stored now. With a
 * database, that may also come unasked, and follows DATABASE_STATS, a tb_database_stats_t.
 *
 * CLOSE: the worker may forget the log.
 *
 * ERASE_LOGS: one byte, a tb_erasure_kind_t, and an array of tb_erasure_target_t. Gets LOGS_ERASED,
 * whose body is empty or says why it failed. It may be sent again (erase_client.h).
 *
 * IDLE_LOGS, from the worker: the tb_erasure_target_t of conversations that retention would erase.
 *
 * SPENT: a tb_spent_t. The server sends it before the record of the turn that it counts. The worker
 * sends all its totals before any reply.
 *
 * SPENDING_READ: gets SPENDING_FAILED, or a SPENDING_TOTAL for each tb_day_total_t and then
 * SPENDING_DONE. A server sends no change before that.
 *
 * SPENDING_WRITE: a tb_spending_change_t. SPENDING_DONE stands for all changes up to the number
 * that is its id. After SPENDING_FAILED, whose body says why, the server sends them again.
 *
 * Where replicas share the store, there is more to spending and limits:
 *
 * SPENDING_WRITER comes first on a link, and has the server's writer (spending.h) as its id.
 *
 * SPENDING_SHARED, from the worker: a tb_shared_scope_t, and a tb_shared_total_t for all that it
 * covers. It takes the place of SPENDING_TOTAL, and comes again whenever other replicas have
 * changed something. So does SPENT.
 *
 * SPENDING_REFUSED, from the worker: the reservation whose number is its id would pass a budget,
 * and is not stored. It comes after its client's SPENDING_SHARED, and before its SPENDING_DONE.
 *
 * PLACE_TAKE: a tb_place_request_t. Gets PLACE_DECISION, with the request's number as its id.
 * PLACE_RELEASE has that id too, and gets no reply. PLACES_OPEN comes once on a link, before those:
 * it has a uint64_t for each place that has not been released.
 *
 * SHARED_PAUSES, from the worker: as PAUSED_CLIENTS, but each list replaces the one before.
 *
 * INBOX_WRITE: changes, as in store/inbox_db.h. Gets DONE or REFUSED with its id.
 *
 * INBOX_FETCH: a key. Gets REFUSED, or INBOX_VALUE with its id and the key's whole value.
 *
 * INBOX_LOCK, only with a database: the int64_t term in which the server has read the inbox, or 0;
 * or no body, to give the lock up. The worker sends INBOX_LOCK with a tb_inbox_lock_t once it has
 * the lock, and again at each heartbeat. If it loses the lock, or that term has ended, it sends one
 * with no lease, drops the inbox's requests, and waits to be asked again.
 *
 * INBOX_READ: gets REFUSED, or DONE with a part of the inbox's contents; the id is 0. The contents
 * come in parts, since they may be larger than any one message. The request's body is the offset of
 * the part as a uint64_t, or is empty for the first part. A part of less than TB_INBOX_PART_SIZE is
 * the last.
 *
 * ---- A store that replicas share ----
 *
 * None of this is sent to the worker of files, or by it.
 *
 * A log has one READ or APPEND under way at most, also of format 2. Each names all that the server
 * has of the log: `log_id`, `lines` and `chain`. A reply with MORE or DONE has the log's id, or 0
 * if there is no such log. A request whose `log_id` is neither 0 nor that id gets REPLACED.
 *
 * Catching up is a READ of a log that is loaded. So each READ asks the database, and brings the
 * lines after `lines`, which may be none. With DONE, `chain` is that of the log's last line.
 *
 * An APPEND gets the first of these that applies:
 *
 *     REPLACED   see above
 *     DONE       it was sent before, and its lines follow line `lines`; others may follow them. The
 *                reply's `chain` is that of its own last line
 *     HOLD_LOST  it has a `hold`, which is not the conversation's
 *     BEHIND     the log has more than `lines` lines; or it has no `hold`, and a live session holds
 *                the conversation
 *     DONE       it is stored
 *
 * A conversation has at most one hold, which is a random number of the server's choice. It is kept
 * by the conversation's name, whether or not there is a log, and covers the router's log too.
 *
 * A READ with a `hold` first takes the conversation. If a live session has another hold on it, or
 * has waited for it longer, the reply is HELD and has no lines. The hold is then in line, and keeps
 * its place when the READ is sent again. The worker sends HOLD_FREE, whose body is a
 * tb_log_request_t with the name and the hold, when it hears that the conversation was given back.
 * That is only a hint: the server also asks again by itself, since a holder may die.
 *
 * The hold of a dead session is lost only once another has taken the conversation. Until then, a
 * READ or APPEND with that hold moves it to the present session. So a turn outlasts a restart of
 * the worker or the database, unless another replica wanted its conversation meanwhile.
 *
 * A hold ends, or leaves the line, in one of three ways. CLOSE is not one of them.
 *
 *   - An APPEND with `gives_back` is stored. That is one commit.
 *   - GIVE_BACK: a tb_log_request_t with the name and the hold. It gets no reply, and does nothing
 *     if there is no such hold. It takes effect before any later request. If the database is away,
 *     the worker sees to it that the hold does not stay with a live session.
 *   - The worker's link to the server ends. It then gives back all holds of its session.
 *
 * SERVING comes whenever the worker has a new session, as the server learns from its address. Its
 * id is the server's number (marks.h), by which readers tell whose turns may be open. Its body has
 * a tb_log_request_t for each hold that the server has, and those that are not lost move to the new
 * session. It gets no reply.
 *
 * ERASE_LOGS is only for retention. For the operator's erasure the worker sends ERASURE_BEGUN, with
 * a tb_erasure_target_t, and later ERASURE_ENDED. In between, the server sends ERASURE_READY once
 * the conversation's work has stopped, with a bool that says whether it had any. All three have the
 * erasure's id. The server sends ERASURE_ENDED back, once it takes turns again.
 *
 * While the database is away, a READ or APPEND gets AWAY, with a cause, at once or when the
 * statement's time is up. `has_leftovers` then says that the APPEND may have been stored. The
 * server may send the same request again. The worker does not keep it. */
#pragma once

#include "core/clock.h"
#include "history/erasure.h"
#include "history/line_reader.h"
#include "store/logfile.h"

typedef enum {
    TB_PART_LINES,
    TB_PART_POINT,
    TB_PART_NAMED_LINES,
    TB_PART_POINT_LOST, /* Only in a reply, in place of the named lines. */
} tb_log_part_t;

/* For APPEND, the records follow. */
typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_log_part_t part; /* READ. */
    uint64_t lines;     /* How many lines of that part the server has already, with blank ones. */
    tb_chain_t chain; /* APPEND: the line that the records follow, unless the number is above 1. */
    tb_append_id_t append; /* APPEND: all 0 for format 1. */
    uint64_t log_id;       /* From the latest reply, or 0. */
    uint64_t hold;         /* 0 is none. */
    bool gives_back;       /* APPEND. */
} tb_log_request_t;

/* The lines that were read follow, and then `cause_len` bytes of an error. Lines are sent even with
 * an error, since decoding them may show that the damage starts earlier. */
typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_log_status_t status;
    tb_chain_t chain;
    size_t cause_len;
    tb_log_part_t part;
    uint64_t file_lines; /* With a point: its number of lines, with the blank ones. */
    bool has_leftovers;  /* What failed to be appended could not be taken back. */
    uint64_t log_id;
} tb_log_reply_t;

typedef struct {
    bool has_failed;
    char conversation[TB_CONVERSATION_SIZE];
} tb_lookup_reply_t;

typedef struct {
    uint64_t replicas;           /* With this one. 0 while it is not connected. */
    uint64_t statements, losses; /* Since the log worker started. */
} tb_database_stats_t;

typedef struct {
    int64_t term;      /* 0 if the worker does not know the present one. */
    tb_ms_t lease_end; /* By the monotonic clock. 0 if this replica does not have the lock. */
} tb_inbox_lock_t;

#define TB_STORE_REPLY_LIMIT (60 * TB_SECOND)
/* A sync or a probe that takes longer than this makes the instance unready. */
#define TB_STORE_STALL_LIMIT (5 * TB_SECOND)
#define TB_LOG_MESSAGE_MAX (TB_LINE_MAX + 2 * TB_MIB)
#define TB_POINT_MESSAGE_MAX (32 * TB_MIB)
#define TB_ERASURE_TARGETS_SIZE (TB_ERASURE_BATCH_MAX * sizeof(tb_erasure_target_t))
#define TB_SHARED_TOTALS_SIZE (32 * TB_MIB)
#define TB_INBOX_PART_SIZE (4 * TB_MIB)
#define TB_LOGS_KEPT_MAX 16384 /* Logs whose size and last hash the worker remembers. */
