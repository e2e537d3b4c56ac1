/* This folder is the one reading of a log for people. reader.h turns records of any format into
 * entries, and two writers present them: text.h for a terminal, and json.h for programs. page.h
 * reads a range of turns without reading the whole log, and searchable.h serves the index.
 *
 * An entry is one thing that a record tells: a message, a new system prompt, a failure, a mark. It
 * owns nothing, and is valid only during the call that passes it. */
#pragma once

#include "history/relayed_record.h"

typedef enum {
    TB_ENTRY_START,     /* Of a turn. The record has its members. */
    TB_ENTRY_SYSTEM,    /* `text` is a new system prompt. */
    TB_ENTRY_TOOLS,     /* `names` are the new tools. */
    TB_ENTRY_MESSAGE,   /* `msg` came from the agent, or is a line of the original's log. */
    TB_ENTRY_REASONING, /* `text` is what the model thought before the entry that follows. */
    TB_ENTRY_ANSWER,    /* `msg` is the turn's answer. */
    TB_ENTRY_EVENT,     /* Any other record, such as a failure or a reset. */

    /* Only relayed turns have the rest. */
    TB_ENTRY_CALLS,    /* `msg` has calls that the model made apart from an answer's record. */
    TB_ENTRY_OUTPUT,   /* `text` is the JSON of a part of the answer that is no text or call. */
    TB_ENTRY_NOTE,     /* `text` says why the provider stopped early. */
    TB_ENTRY_CHANGE,   /* `text` says what Tightbeam changed in the request. */
    TB_ENTRY_LOSS,     /* `text` says what the log has lost of the request. */
    TB_ENTRY_BRANCH,   /* The history does not simply continue an earlier one. */
    TB_ENTRY_KEPT,     /* `count` messages from `position` on were sent before, in `other_turn`. */
    TB_ENTRY_THINKING, /* `text` is thinking in the message at `position` that no answer has. */
    TB_ENTRY_ITEM,     /* `text` is the JSON of an item of the history that holds no message. */
} tb_entry_type_t;

typedef enum {
    TB_BRANCH_UNRELATED,
    TB_BRANCH_REPEATS,
    TB_BRANCH_ENDS_EARLY, /* It is the start of the other history, up to `position`. */
    TB_BRANCH_DEPARTS,    /* At `position`. */
} tb_relation_t;

/* How an assistant message in a request compares with what models gave. A later value is closer. */
typedef enum {
    TB_GIVEN_UNCHECKED, /* No recent answer is like it, and the older ones were not all read. */
    TB_GIVEN_NOT,
    TB_GIVEN_WITH_OTHER_INPUT, /* A call has the model's id and name, but not its input. */
    TB_GIVEN_AFTER_PREFILL,    /* Its text is the turn's prefill, and then the model's. */
    TB_GIVEN_IN_PART,
    TB_GIVEN_WHOLE,
} tb_given_t;

typedef struct {
    tb_given_t given;
    uint64_t turn;
} tb_origin_t;

typedef struct {
    tb_entry_type_t type;
    const tb_record_t *record; /* The one that it comes from, with its time and turn. */
    tb_str_t text;
    const tb_message_t *msg;   /* NULL in a MESSAGE whose origin is a whole answer. */
    bool is_system;            /* A MESSAGE whose role is "system" or "developer". */
    const tb_origin_t *origin; /* Only for an assistant's MESSAGE in a relayed request. */
    const tb_str_t *names;
    size_t count; /* Of `names`, or of the messages that are KEPT. */
    /* The turn that a BRANCH or KEPT refers to. For SYSTEM and TOOLS, an earlier turn that had the
     * same, or 0. */
    uint64_t other_turn;
    tb_relation_t relation;
    size_t position, other_position; /* Of a message, from 1: in this history, and in the other. */
} tb_entry_t;

typedef struct {
    void (*take)(void *context, const tb_entry_t *entry);
    void *context;
} tb_entry_sink_t;
