/* The message that a user is composing, with the files attached so far. Initialize with {0}. */
#pragma once

#include "core/err.h"
#include "history/message.h"

typedef struct {
    tb_pool_t *pool;
    tb_block_t *files;
    size_t file_count;
    size_t capacity;
    size_t size; /* The total bytes of the files. */
} tb_draft_t;

/* These read the file now, so that an invalid one is refused before anything is sent. The first
 * takes an image, a PDF or a text file. */
bool tb_draft_attach_file(tb_draft_t *draft, const char *path, tb_err_t *err);
bool tb_draft_attach_image(tb_draft_t *draft, const char *path, tb_err_t *err);
/* `words` is the rest of argv, after the options. The text is those words, joined with spaces. It
 * is stdin, without its last newlines, if they are a lone "-" that does not follow "--", or if
 * there are none and stdin is not a terminal. */
bool tb_draft_read_text(char **words, tb_buf_t *text, tb_err_t *err);
/* Returns a message with the files, followed by `text` unless it is blank. The message borrows
 * `text`, and is valid until the draft changes. */
tb_message_t tb_draft_message(tb_draft_t *draft, tb_str_t text);
void tb_draft_clear(tb_draft_t *draft); /* The draft can be used again afterwards. */
