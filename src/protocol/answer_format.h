/* What answer.c shares with the writers of the three protocols. An answer is a list of parts, of
 * which only the last can be open. */
#pragma once

#include "core/crypto.h"
#include "protocol/answer.h"
#include "protocol/reply.h"
#include "json/json.h"

typedef enum { TB_PART_REASONING, TB_PART_TEXT, TB_PART_CALL } tb_part_type_t;

/* A call in the form that the agent expects. */
typedef struct {
    tb_agent_tool_t tool;
    tb_str_t id, input;
} tb_agent_call_t;

typedef struct tb_answer_part {
    struct tb_answer_part *next;
    tb_part_type_t type;
    size_t index; /* Among all parts. */
    tb_id_t id;
    tb_buf_t text;
    tb_agent_call_t call;
    size_t call_index;
    bool is_cut; /* The answer was stopped in the middle of this part. */
} tb_answer_part_t;

typedef struct {
    /* These five write the events of a stream. */
    void (*begin)(tb_answer_writer_t *writer);
    void (*open_part)(tb_answer_writer_t *writer, const tb_answer_part_t *part); /* Optional. */
    /* `delta` is text, reasoning, or all of a call's input. */
    void (*add_to_part)(tb_answer_writer_t *writer, const tb_answer_part_t *part, tb_str_t delta);
    void (*close_part)(tb_answer_writer_t *writer, const tb_answer_part_t *part); /* Optional. */
    void (*end)(tb_answer_writer_t *writer);
    /* Optional: ends a stream in place of tb_reply_stream_error. */
    void (*fail)(tb_answer_writer_t *writer, const tb_api_error_t *error);
    void (*write_whole)(tb_answer_writer_t *writer);
} tb_answer_format_t;

extern const tb_answer_format_t tb_answer_format_chat, tb_answer_format_messages,
    tb_answer_format_responses;

struct tb_answer_writer {
    tb_pool_t *pool;
    tb_buf_t *out;
    const tb_answer_format_t *format;
    tb_protocol_t protocol;
    tb_str_t model; /* As the agent named it. */
    bool wants_stream, wants_usage;
    tb_id_t id;
    int64_t created_at; /* In seconds since 1970. */
    uint64_t event_count;
    tb_answer_part_t *first, *last;

    /* Known at the end. */
    tb_answer_end_t end;
    tb_usage_t usage;
    tb_str_t refusal, stop_sequence;

    /* Only for answer.c. */
    tb_translated_request_t tools; /* Only the names and the kinds of the request's tools. */
    tb_str_t *earlier_ids;         /* Those of the request's calls. */
    size_t earlier_id_count;
    tb_buf_t blank_text, late_reasoning; /* Both wait to be written. */
    size_t size, reasoning_size;
    bool has_stream, is_last_open;
};

/* Writes an event whose data is an object with this `type`, and with what the statement that
 * follows adds. */
#define TB_ANSWER_EVENT(out, type)                                                                 \
    TB_JSON_AROUND(tb_reply_open_event(out, type), tb_reply_close_event(out))

/* Adds a string of `prefix` and `id`, as "msg_01af...". */
void tb_answer_add_id(tb_buf_t *out, const char *key, const char *prefix, const tb_id_t *id);
