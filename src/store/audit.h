/* Goes through a whole log, and works out from the hash chain which lines are to blame for each
 * break in it. */
#pragma once

#include "core/err.h"
#include "history/chain.h"

#include <sys/types.h>

typedef enum { TB_SOUND, TB_UNREADABLE, TB_CHANGED, TB_ADDED } tb_flaw_t;

typedef struct tb_audited tb_audited_t;

/* A line that is not blank. */
struct tb_audited {
    tb_hash_t hash;
    uint64_t number;
    off_t offset;
    size_t len;
    tb_seal_t seal;
    uint64_t seq; /* The one that it must have had. */
    bool follows; /* The chain holds between the line above and this. */
    /* Its neighbours by the chain, wherever they stand in the file. Either may be NULL. */
    tb_audited_t *before, *after;
    tb_flaw_t flaw;
    const char *cause; /* Of the flaw. */
};

/* Starts as {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_audited_t *lines;
    size_t count, capacity;
} tb_audit_t;

/* False if the file cannot be judged at all. Free `audit` either way. */
bool tb_audit_run(tb_audit_t *audit, int fd, const char *path, tb_err_t *err);
/* What is wrong at line `index`, to follow "FILE:LINE: ", or NULL. A break is told once. */
const char *tb_audit_problem(const tb_audit_t *audit, size_t index);
void tb_audit_free(tb_audit_t *audit);
