/* The writing side of "tightbeam import". The command decides what to take, and sends it here in
 * small steps, so that turns go on in between. This runs in the log worker (import_link.h), or in
 * the command itself while that holds the history's lock.
 *
 * A file is written as PATH.importing, and gets its name only when it is whole and synced, and only
 * if nothing has that name. Whatever a crash leaves of such files is removed at the next start. */
#pragma once

#include "store/answers.h"
#include "store/budget_file.h"
#include "store/checkpoints.h"
#include "store/pause_file.h"
#include "store/quota.h"
#include "store/spending_file.h"

#define TB_IMPORT_BATCH_MAX 256           /* Files between two commits. */
#define TB_IMPORT_STEP_MAX (256 * TB_MIB) /* Of a step's body. */

typedef enum {
    TB_IMPORT_CHECK_ROOM, /* A tb_import_size_t: whether all that fits history.max_mib. */
    TB_IMPORT_FILE,       /* Begins the file with this path (history/files.h). */
    TB_IMPORT_DATA,       /* Its next bytes. */
    TB_IMPORT_SEAL,       /* Ends the file. To be repeated while the answer is not empty. */
    /* Names the sealed files, and records the logs in a checkpoint. The answer has a line with the
     * path of each file that was dropped, since its name or its conversation was taken meanwhile.
     */
    TB_IMPORT_COMMIT,
    TB_IMPORT_ANSWERS,  /* Lines of answer_line.h. */
    TB_IMPORT_SPENDING, /* A tb_import_ids_t, and a spending file. Answers with a size_t. */
    TB_IMPORT_BUDGETS,  /* A budget file. */
    TB_IMPORT_PAUSES,   /* A pause file. The answer has a line for each client that it pauses. */
} tb_import_step_t;

typedef struct {
    uint64_t bytes, files;
} tb_import_size_t;

typedef struct {
    uint64_t ours, theirs; /* As for tb_spending_table_merge. */
} tb_import_ids_t;

/* Reads the body of TB_IMPORT_SPENDING. The caller frees the table. NULL after a failure. */
tb_spending_table_t *tb_import_load_spending(tb_str_t body, tb_import_ids_t *ids, tb_err_t *err);

/* The text of TB_SPENDING_ORIGIN_FILE has the id of a history and the hash of its spending file. */
void tb_import_put_origin(tb_buf_t *out, tb_str_t spending, uint64_t id);
uint64_t tb_import_origin(tb_str_t text, tb_str_t spending); /* 0 unless it is about that file. */

/* All borrowed. */
typedef struct {
    const char *dir;
    tb_checkpoints_t *checkpoints;
    tb_quota_t *quota;
    tb_spending_file_t *spending;
    tb_budget_file_t *budgets;
    tb_pause_file_t *pauses;
    tb_answers_t *answers;   /* NULL if no instance runs. The next one then builds its file anew. */
    tb_ipc_t *const *server; /* Is told what changes for budgets and pauses. */
} tb_import_target_t;

typedef struct tb_importer tb_importer_t;

/* A history has one at a time. */
TB_NOT_NULL tb_importer_t *tb_importer_new(const tb_import_target_t *target);
void tb_importer_free(tb_importer_t *importer); /* Drops what is not committed. Accepts NULL. */
bool tb_importer_step(tb_importer_t *importer, tb_import_step_t step, tb_str_t body,
                      tb_buf_t *answer, tb_err_t *err);

/* Removes what an import has left if it was killed. It costs one stat if there is nothing. */
void tb_importer_clean_up(const char *dir);
