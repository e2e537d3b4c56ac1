/* Brings an archive that has been verified into a history. It overwrites nothing, and a repeat adds
 * only what is still missing, so an import that was cut short is finished by running it again. */
#pragma once

#include "archive/import_plan.h"
#include "archive/writer_link.h"

typedef struct tb_skipped_file tb_skipped_file_t;

struct tb_skipped_file {
    const char *name, *reason;
    tb_skipped_file_t *next;
};

/* What an import has done so far. Starts as {0}. */
typedef struct {
    tb_import_plan_t plan;
    size_t imported; /* Conversations. */
    char id[TB_IMPORT_ID_LEN +
            1];           /* Under which the origin's checkpoints are kept, if it has any. */
    size_t spending_sums; /* How many have grown. */
    tb_buf_t paused;      /* A line for each client. */
    tb_skipped_file_t *skipped_files; /* Those that belong to no conversation. */
} tb_import_t;

bool tb_import_run(tb_import_t *import, const tb_reader_t *archive, const tb_reader_t *history,
                   tb_writer_link_t *writer, bool restores_erased, tb_err_t *err);
void tb_import_free(tb_import_t *import);
