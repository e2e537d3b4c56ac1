/* What people ask of one conversation: a page of its turns, the whole of something that a page
 * refers to, and a turn's request. Each takes an outline that is complete. */
#pragma once

#include "transcript/json.h"
#include "transcript/range.h"

#define TB_PAGE_TURNS 20
#define TB_PAGE_TURNS_MAX 200

typedef enum { TB_PAGE_NEWEST, TB_PAGE_BEFORE, TB_PAGE_AFTER, TB_PAGE_AROUND } tb_page_side_t;

typedef struct {
    tb_page_side_t side;
    uint64_t anchor; /* The number of a turn, or its place. */
    bool is_by_place;
    size_t limit;
    bool is_whole, omits_reasoning; /* See tb_turn_json_t. */
    tb_ms_t serving_since;          /* In UTC. No turn that began before this is open. */
    tb_log_activity_t activity;     /* If the store is shared, this counts in its place. */
} tb_page_spec_t;

/* Starts as {0}. */
typedef struct {
    tb_turn_range_t range;
    tb_buf_t turns[TB_PAGE_TURNS_MAX]; /* The JSON of each turn of the range. */
} tb_page_t;

void tb_page_read(tb_outline_t *outline, const tb_page_spec_t *spec, tb_page_t *page);
void tb_page_free(tb_page_t *page);

bool tb_page_find_content(tb_outline_t *outline, tb_content_t *content);
/* `turn` is an index. Appends the body of a relayed request, and for any other turn a JSON array of
 * its lines before its ending. `out` must be empty. */
bool tb_page_rebuild_request(tb_outline_t *outline, size_t turn, tb_buf_t *out, tb_err_t *err);
