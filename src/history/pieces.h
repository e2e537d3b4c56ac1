/* An agent that speaks a vendor's API sends its whole history with every request. So that the log
 * grows only by what is new, a request is split into pieces: each message, each tool, each block of
 * the system prompt, and the other fields. A conversation stores each piece once, and a request's
 * line names its pieces by their numbers. tightbeam-log(5) has the format. */
#pragma once

#include "history/relayed_record.h"

#define TB_COUNTED_REQUEST_KEY "generateContentRequest" /* See TB_PIECES_OUTER. */

/* A piece as it lies in a request. Most are in the log already, so only the hash is made. */
typedef struct {
    tb_hash_t hash;
    tb_str_t span;
    tb_str_t key_span; /* If it is set, the piece is an object with this one member. */
} tb_split_piece_t;

typedef struct {
    bool is_present;
    bool drops_marks;
    tb_split_piece_t *items;
    size_t count;
} tb_split_list_t;

typedef struct tb_split_request {
    tb_split_list_t lists[TB_PIECE_LISTS];
    tb_cache_mark_t marks[TB_CACHE_MARKS_MAX];
    size_t mark_count;
} tb_split_request_t;

/* `body` is the request as the agent sent it. `filled` is the same request with its references
 * filled in, or NULL if it had none. The result is in `pool`. It points into the texts that the two
 * trees were read from, but not into the trees. */
const tb_split_request_t *tb_request_split(tb_pool_t *pool, tb_endpoint_t endpoint,
                                           const tb_json_t *body, const tb_json_t *filled,
                                           tb_headers_t headers);
/* The items of a Responses answer, as the list TB_PIECES_OUTPUT. */
const tb_split_request_t *tb_output_split(tb_pool_t *pool, const tb_json_t *output);
/* The text that the log stores for a piece of `list`, in `pool`. */
tb_str_t tb_split_piece_text(tb_pool_t *pool, const tb_split_list_t *list,
                             const tb_split_piece_t *piece);
