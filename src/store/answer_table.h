/* Finds a key in the answers' file (answers.h). The table has 8 bytes for each key: a part of the
 * key, and the offset of its line. The line is read to confirm a match and to get the name. So the
 * table never gives a wrong name, whatever has become of the file. */
#pragma once

#include "store/answer_line.h"

#include <sys/types.h>

/* Starts as {0}. */
typedef struct {
    struct tb_answer_slot *slots;
    size_t size, count;
    uint64_t seed;
} tb_answer_table_t;

/* These two are false if a line that the table knows can no longer be read from `fd`. */

/* Adds the keys of `line`, which is at `offset`, above 0 and below 2 GiB. */
bool tb_answer_table_add(tb_answer_table_t *table, int fd, const tb_answer_line_t *line,
                         off_t offset);
/* `conversation` is "" unless exactly one has the key. */
bool tb_answer_table_find(const tb_answer_table_t *table, int fd, const tb_answer_key_t *key,
                          char conversation[TB_CONVERSATION_SIZE]);
void tb_answer_table_free(tb_answer_table_t *table); /* Leaves it empty. */
