/* Decides which of an archive's conversations a history takes. A conversation comes whole, with its
 * router's log and its torn and damaged lines, or not at all. This changes nothing. */
#pragma once

#include "archive/summary.h"

#define TB_CONVERSATION_FILES_MAX 6

typedef enum {
    TB_PLAN_NEW,
    TB_PLAN_SAME,      /* Any of its other files that the history lacks are taken. */
    TB_PLAN_GONE_ON,   /* The history has all of it, and more. */
    TB_PLAN_SHORTER,   /* The history has only its start. */
    TB_PLAN_DIFFERENT, /* Only the name is the same. */
    TB_PLAN_ERASED,
} tb_plan_status_t;

typedef struct tb_planned tb_planned_t;

struct tb_planned {
    char id[TB_CONVERSATION_SIZE];
    tb_plan_status_t status;
    const char *files[TB_CONVERSATION_FILES_MAX]; /* Those to take. A log comes before the rest. */
    size_t file_count;
    tb_planned_t *next;
};

/* Starts as {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_planned_t *first;
    uint64_t bytes, files; /* To take. */
    bool has_erased;       /* A conversation in it stays out, since it was erased here. */
    bool is_own;           /* A conversation in it began in this very history. */
    tb_hash_t oldest_line; /* The hash of the earliest line of all, which names an old history. */
} tb_import_plan_t;

bool tb_import_plan_make(tb_import_plan_t *plan, const tb_reader_t *archive,
                         const tb_reader_t *history, bool restores_erased, tb_err_t *err);
void tb_import_plan_free(tb_import_plan_t *plan);

/* Compares a file (history/files.h) that the archive has with the history's. */
bool tb_import_compare(const tb_reader_t *archive, const tb_reader_t *history, const char *name,
                       tb_plan_status_t *status, off_t *size, tb_err_t *err);
