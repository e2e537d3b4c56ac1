/* What a conversation is made of, and how it is written down. This folder holds data and its
 * formats; only line_reader.c reads a file.
 *
 * A conversation's log is a file of JSON lines, and each line is one record: a message (message.h),
 * or an event such as the start of a turn, a new system prompt or a failure. Records are only ever
 * appended. Replaying them in order gives the conversation's state, both while it runs and after a
 * restart. Each line also names the hash of the line before it (chain.h), so that a later change to
 * the file shows. tightbeam-log(5) describes the format.
 *
 * "The original" is the earlier program that Tightbeam replaces. Its logs hold only messages, with
 * no turn numbers and no hashes, and they still load. */
#pragma once

#include "core/buf.h"
#include "core/err.h"
#include "history/message.h"
#include "history/options.h"

#define TB_LOG_VERSION 1
#define TB_RELAYED_LOG_VERSION 2 /* For the lines of relayed turns (relayed_record.h). */

typedef enum {
    TB_RECORD_MESSAGE,
    TB_RECORD_TURN,
    TB_RECORD_SYSTEM,
    TB_RECORD_TOOLS,
    TB_RECORD_FAILED,
    TB_RECORD_CANCELLED,
    TB_RECORD_FALLBACK, /* An attempt has failed, or was skipped, and another model is next. */
    TB_RECORD_DROPPED,
    TB_RECORD_WINDOW,
    TB_RECORD_CUTBACK,
    TB_RECORD_RESET,
    TB_RECORD_REPAIRED,
    TB_RECORD_REQUEST, /* Starts a relayed turn. Of `start` it has only model and client. */
    TB_RECORD_CALLS,   /* Tool calls of a relayed turn that has not ended yet. */
    TB_RECORD_OTHER,   /* An event of a later version. */
} tb_record_type_t;

typedef enum {
    TB_DROPPED_UNEXPLAINED, /* By version 1.0, which left no note for a user's message. */
    TB_DROPPED_REFUSED,
    TB_DROPPED_TOO_LONG,
} tb_drop_reason_t;

/* Where an attempt went, and what it cost. */
typedef struct {
    tb_str_t provider, provider_model; /* Empty if the Job did not say. */
    bool has_cost;
    uint64_t cost, estimated_cost; /* In billionths of a dollar. The second is part of the first. */
    uint32_t lowered_limit;        /* The token limit, if the client's budget has lowered it. */
} tb_receipt_t;

/* Which lines of its log a record of a history comes from, for a saved point (saved_point.h). */
typedef struct {
    uint64_t line;          /* For a note, that of the tool's result which it replaces, or 0. */
    uint64_t fallback_line; /* In a record from tb_turn_on_fallback. */
    uint8_t note;           /* A tb_note_t, if the record is a note (conversation/note.h). */
} tb_record_origin_t;

/* A record and all that it points to are in a pool of its own. A record never changes once it has
 * been filled in, so it is shared by counting its holders, and never copied. */
typedef struct {
    tb_pool_t *pool;
    tb_record_type_t type;
    uint64_t turn;             /* 0 on the original's lines. */
    tb_record_origin_t origin; /* The one member that is set later: when the record is applied. */
    tb_str_t time;             /* Only in a record that was read. */
    /* Set in each record of a relayed turn, and in no other. Such a record is in format version 2.
     */
    struct tb_relayed_record *relayed;
    const tb_receipt_t *receipt; /* Only in the record that ends an attempt which was sent. */
    union {
        tb_answer_t message; /* `stop` is TB_STOP_NONE unless this is a turn's answer. */
        struct {
            tb_str_t model, request_id, reply_to, agent;
            tb_str_t client; /* Empty in a line from before there were clients. */
            size_t messages;
            bool finish;
            bool is_partial; /* With `finish`: results that the next turn goes on from. */
            const tb_options_t *options; /* NULL if the turn sets none. */
        } start;
        tb_str_t system;
        struct {
            tb_tool_t *items;
            size_t count;
        } tools;
        struct {
            tb_turn_error_t error; /* Not for a cancelled turn. */
            tb_str_t text;         /* The text that had streamed before the turn ended. */
            uint64_t estimated_tokens;
            bool is_unsent; /* No request went to a provider. */
            bool ends_task; /* Of a cancelled turn that only closes a task's open calls. */
            tb_str_t failed_model, next_model; /* Only in a `fallback` record. */
        } ending;
        struct {
            /* The unanswered messages of these turns are removed from the history. `until` is the
             * first turn that keeps its messages, or 0 if all later turns lose theirs. */
            uint64_t since, until;
            tb_drop_reason_t reason;
        } dropped;
        tb_cutback_plan_t cutback;
        size_t window_keeps; /* How many of the newest messages are still sent. */
        struct {
            size_t set_aside;
            tb_str_t last_hash; /* Of the last line before the repair. */
        } repair;
    };
} tb_record_t;

TB_NOT_NULL tb_record_t *tb_record_new(tb_record_type_t type, uint64_t turn);
const tb_record_t *tb_record_hold(const tb_record_t *record); /* Accepts NULL. */
void tb_record_free(const tb_record_t *record);               /* Accepts NULL. */
/* Stores `record` in `place`: holds the new record and frees the old. Either may be NULL. */
void tb_record_replace(const tb_record_t **place, const tb_record_t *record);
void tb_record_set_receipt(tb_record_t *record, const tb_receipt_t *receipt); /* Accepts NULL. */
/* Whether a message's record is a model's answer, and not one that the agent sent. */
bool tb_record_is_answer(const tb_record_t *record);
const char *tb_record_event_name(const tb_record_t *record); /* Its `event`, or "unknown". */
/* Whether a `turn` record is the router's, which picks who speaks next. Accepts NULL. */
bool tb_turn_routes(const tb_record_t *start);
#define TB_ROUTER_AGENT "router"
/* A copy of a `turn` record that names the model to which a `fallback` record goes on. */
const tb_record_t *tb_turn_on_fallback(const tb_record_t *start, const tb_record_t *fallback);

/* Records in order, each held once. Starts as {0}. */
typedef struct {
    const tb_record_t **items;
    size_t count, capacity;
} tb_records_t;

void tb_records_add(tb_records_t *records, const tb_record_t *record); /* Takes over the hold. */
void tb_records_free(tb_records_t *records);                           /* Leaves it empty. */

/* Appends the record's line and a newline. The log worker adds `seq` and `prev` later. */
void tb_record_encode(tb_buf_t *out, const tb_record_t *record, const char *time);
/* On failure returns NULL and fills `err`, which quotes nothing of the line. */
const tb_record_t *tb_record_decode(tb_str_t line, tb_err_t *err);
/* True for a line that a later version of Tightbeam wrote, in a format that this version lacks. */
bool tb_record_is_later(tb_str_t line);
