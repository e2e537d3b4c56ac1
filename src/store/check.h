/* Goes through a whole log, and works out from the hash chain which lines are to blame for each
 * break in it. */
#pragma once

#include "core/err.h"
#include "history/chain.h"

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
    tb_chain_link_t seal;
    uint64_t seq; /* The one that it must have had. */
    bool follows; /* The chain holds between the line above and this. */
    /* Its neighbours by the chain, wherever they stand in the file. Either may be NULL. */
    tb_checked_line_t *before, *after;
    tb_line_damage_t flaw;
    const char *cause; /* Of the flaw. */
};

/* Starts as {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_checked_line_t *lines;
    size_t count, capacity;
} tb_log_check_t;

/* False if the file cannot be judged at all. Free `audit` either way. */
bool tb_log_check_run(tb_log_check_t *audit, int fd, const char *path, tb_err_t *err);
/* What is wrong at line `index`, to follow "FILE:LINE: ", or NULL. A break is told once. */
const char *tb_log_check_problem(const tb_log_check_t *audit, size_t index);
void tb_log_check_free(tb_log_check_t *audit);
