/* The answers' file on disk (answers.h): a first line with its version, and then the lines of
 * answer_line.h. It is never synced. After a failure, errno has the cause. */
#pragma once

#include "core/map.h"
#include "store/answer_table.h"

#define TB_ANSWER_FILE_MAX (64 * TB_MIB)

/* Makes the file anew, with no keys. */
bool tb_answer_file_create(const char *path);
/* Fails with ENOENT if there is no file. Past TB_ANSWER_FILE_MAX, this drops half of the file
 * (answer_shares.h), and sets `was_trimmed`. */
bool tb_answer_file_append(const char *path, tb_str_t lines, bool *was_trimmed);
/* Writes the file anew without the keys of these conversations. Accepts a missing file. */
bool tb_answer_file_drop(const char *path, tb_map_t *conversations);

/* The keys of the file's first `size` bytes. Starts as {0}. */
typedef struct {
    tb_answer_table_t table;
    ino_t inode;
    off_t size;
} tb_answer_index_t;

typedef enum { TB_INDEX_CURRENT, TB_INDEX_BEHIND, TB_INDEX_GARBLED } tb_index_status_t;

/* Adds the next lines of the file, a few thousand at most. Starts again if `fd` is another file. */
tb_index_status_t tb_answer_index_update(tb_answer_index_t *index, int fd);
void tb_answer_index_free(tb_answer_index_t *index); /* Leaves it empty. */
