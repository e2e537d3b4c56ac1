/* A line of the answers' file (answers.h): {"conversation":ID,"keys":[KEY,...]} */
#pragma once

#include "history/answer_keys.h"
#include "history/layout.h"

#define TB_ANSWER_LINE_KEYS 32
#define TB_ANSWER_LINE_SIZE 1536 /* More than a line can have. */

typedef struct {
    char conversation[TB_CONVERSATION_SIZE];
    tb_answer_key_t keys[TB_ANSWER_LINE_KEYS];
    size_t count;
} tb_answer_line_t;

/* The key as the file has it. Two clients that got the same answer have different keys there, so
 * neither finds the other's conversation, or makes the key ambiguous for the other. */
tb_answer_key_t tb_answer_key_for_client(tb_str_t client, const tb_answer_key_t *key);
/* Appends the lines for the `keys` of `record`, which is a line of the log of `conversation`. Most
 * records have no keys, and then nothing is appended. */
void tb_answer_lines_put(tb_buf_t *out, const char *conversation, tb_str_t record);
/* These two read only the start of the line, and so are quick enough for a whole file at once. */
tb_str_t tb_answer_line_conversation(tb_str_t text);
tb_str_t tb_answer_line_client(tb_str_t text);
bool tb_answer_line_read(tb_str_t text, tb_answer_line_t *line); /* False if it is garbled. */
