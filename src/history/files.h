/* The kinds of file that make up a history. A file is known by its path inside the history
 * directory, which is also its name in an archive. tightbeam-log(5) lists them. */
#pragma once

#include "history/layout.h"

#define TB_ANSWERS_FILE "answers.jsonl"
#define TB_PROBE_FILE ".probe"
#define TB_BUDGETS_FILE "budgets.jsonl"
#define TB_INBOX_FILE "inbox.jsonl"
#define TB_PAUSES_FILE "paused.json"
#define TB_SPENDING_FILE "spending.jsonl"
/* Only in an archive: says that its spending.jsonl is that of another history, byte for byte. */
#define TB_SPENDING_ORIGIN_FILE "spending.origin"

/* After the path of a file: what a crash has left incomplete at its end, and its damaged lines. */
#define TB_TORN_SUFFIX ".torn"
#define TB_DAMAGED_SUFFIX ".damaged"
#define TB_POINT_SUFFIX ".point" /* After the path of a log: its saved point. */

/* imports/ID.checkpoints keeps the checkpoints that came with an imported archive. */
#define TB_IMPORTS_DIR "imports"
#define TB_IMPORT_SUFFIX ".checkpoints"
#define TB_IMPORT_ID_LEN 16
#define TB_IMPORTING_SUFFIX ".importing" /* Of a file that an import has not finished. */

/* More than the path of any of these files takes. */
#define TB_FILE_PATH_SIZE (TB_LOG_NAME_SIZE + 48)

typedef enum {
    TB_FILE_FOREIGN, /* No part of a history. */
    TB_FILE_DERIVED, /* Made again, as the index is, or of use only to the running instance. */
    TB_FILE_LOG,
    TB_FILE_LOG_REMAINS, /* The torn or damaged lines of a log. */
    TB_FILE_CHECKPOINTS, /* Or an extract of them. */
    TB_FILE_CHECKPOINT_REMAINS,
    TB_FILE_IMPORTED_CHECKPOINTS,
    TB_FILE_SPENDING,
    TB_FILE_BUDGETS,
    TB_FILE_PAUSES,
    TB_FILE_INBOX,
    TB_FILE_INBOX_REMAINS,
} tb_file_kind_t;

/* Sets `log` to the name of the log that the file is or belongs to, or else to "". */
tb_file_kind_t tb_file_kind(tb_str_t path, char log[TB_LOG_NAME_SIZE]);
/* The path of a log inside the history directory. */
void tb_file_of_log(char path[TB_FILE_PATH_SIZE], const char *log);
/* The id of the conversation that a log, perhaps its router's, belongs to. */
tb_str_t tb_conversation_of_log(const char *log);
