/* What a record of a relayed turn has besides the members of any record. Such a turn is a `request`
 * record, any number of `calls` records, and an ending. Each is an append of its own, so those of
 * several turns may be mixed. tightbeam-log(5) has the format. */
#pragma once

#include "history/answer_keys.h"
#include "history/message_json.h"
#include "history/ranges.h"
#include "history/record.h"

/* The lists of pieces (pieces.h) that a record may have. */
typedef enum {
    TB_PIECES_HEADERS, /* One piece: pairs of a name and a value. */
    /* The fields around Gemini's `generateContentRequest`, which then has all the rest. */
    TB_PIECES_OUTER,
    TB_PIECES_FIELDS, /* Objects, which hold the body's members that are not among the next five. */
    TB_PIECES_SYSTEM,
    TB_PIECES_TOOLS,
    TB_PIECES_MESSAGES,
    TB_PIECES_INPUT,
    TB_PIECES_CONTENTS,
    TB_PIECES_CONTEXT, /* The whole input of a Responses request, if `input` is not that. */
    TB_PIECES_OUTPUT,  /* In the ending of a Responses turn. */
} tb_piece_list_t;
#define TB_PIECE_LISTS (TB_PIECES_OUTPUT + 1)

extern const char *const tb_piece_list_names[TB_PIECE_LISTS];

/* Whether the list is the body's array of the same name. */
static inline bool tb_piece_list_is_array(tb_piece_list_t list) {
    return list >= TB_PIECES_SYSTEM && list <= TB_PIECES_CONTENTS;
}

#define TB_CACHE_MARKS_MAX 8
#define TB_CACHE_MARK_DEPTH 3

/* A `cache_control` member that was kept out of its piece. */
typedef struct {
    tb_piece_list_t list;
    /* The item's position in the list, then a block's in that item's `content`, and so on. */
    uint64_t path[TB_CACHE_MARK_DEPTH];
    size_t depth;
    tb_str_t value; /* JSON. */
} tb_cache_mark_t;

typedef struct tb_relayed_record {
    tb_str_t changes; /* A JSON array of strings, or empty. */

    /* The pieces that this record defines, as JSON, and the number of the first. */
    uint64_t first_piece;
    tb_str_t *pieces;
    size_t piece_count;
    const tb_hash_t *piece_hashes; /* Only in a planned record, to save reading them again. */
    const tb_ranges_t *lists[TB_PIECE_LISTS]; /* NULL for each that it does not have. */

    /* In a request. */
    tb_endpoint_t endpoint;
    tb_str_t asked_model;
    tb_cache_mark_t *marks;
    size_t mark_count;

    /* In `calls`, `failed` and `cancelled`. An answer has its calls in its message. */
    tb_tool_call_t *calls;
    size_t call_count;

    /* In an ending. */
    tb_str_t model; /* Our name for the one that gave it. */
    bool is_translated;
    tb_str_t response_id, note;
    tb_str_t output; /* A JSON array, or empty. */
    tb_answer_key_t *keys;
    size_t key_count;
} tb_relayed_record_t;

/* A record whose `relayed` is set, and empty. */
TB_NOT_NULL tb_record_t *tb_relayed_record_new(tb_record_type_t type, uint64_t turn);

/* A call's input as the log has it, in `pool`. One that is no JSON object, as when it was cut off
 * or the tool takes plain text, is the string `raw` in an object. */
tb_str_t tb_call_input_as_object(tb_pool_t *pool, tb_str_t input);

/* Gives a record whose pieces are not read the lists of `json`, a line's member "lists". */
bool tb_relayed_record_get_lists(tb_str_t json, tb_record_t *record, tb_err_t *err);

/* For record_json.c: these write and read the members of `relayed`. */
void tb_relayed_record_put(tb_buf_t *out, const tb_record_t *record);
bool tb_relayed_record_get(const tb_source_t *line, tb_record_t *record);
