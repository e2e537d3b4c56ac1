/* Checks a whole log, for "tightbeam verify" and "tightbeam repair". A break in the hash chain
 * shows that something is wrong, but not what. So this links all lines by their hashes, wherever
 * they stand in the file, and works out which lines were changed or added, and where lines were
 * removed or moved. */
#pragma once

#include "core/err.h"
#include "history/chain.h"
#include "store/reader.h"

#include <sys/types.h>

typedef enum {
    TB_LINE_INTACT,
    TB_LINE_UNREADABLE,
    TB_LINE_CHANGED,
    TB_LINE_ADDED
} tb_line_damage_t;

typedef struct tb_checked_line tb_checked_line_t;

/* A line that is not blank. */
struct tb_checked_line {
    tb_hash_t hash;
    uint64_t number;
    off_t offset;
    size_t len;
    tb_chain_link_t chain_link;
    uint64_t seq; /* The seq that the line must have had when it was written. */
    bool follows; /* Its `prev` names the line above it. */
    /* Its neighbours by the chain, wherever they stand in the file. Either may be NULL. */
    tb_checked_line_t *before, *after;
    tb_line_damage_t damage;
    const char *cause; /* Describes the damage. */
};

/* Starts as {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_checked_line_t *lines;
    size_t count, capacity;
    uint64_t torn_line; /* The number of the line at which a torn tail was left out, or 0. */
} tb_log_check_t;

/* False if the file cannot be checked at all. Free `check` either way. */
bool tb_log_check_run(tb_log_check_t *check, int fd, const char *path, tb_err_t *err);
/* The same for a log of a history. A torn tail (torn.h) after `sure_lines` lines is left out. */
bool tb_log_check_view(tb_log_check_t *check, tb_log_view_t *view, uint64_t sure_lines,
                       tb_err_t *err);
/* What is wrong at line `index`, in words that follow "FILE:LINE: ", or NULL. Each break in the
 * chain is reported at only one line. */
const char *tb_log_check_problem(const tb_log_check_t *check, size_t index);
void tb_log_check_free(tb_log_check_t *check);
