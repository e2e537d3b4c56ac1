/* A person's next message, while it is put together. Starts as {0}. */
#pragma once

#include "core/err.h"
#include "history/message.h"

typedef struct {
    tb_pool_t *pool;
    tb_block_t *images;
    size_t image_count;
    size_t capacity;
    size_t size; /* Of the images together. */
} tb_draft_t;

/* Reads the file now, so that a wrong one is refused before anything is sent. */
bool tb_draft_attach(tb_draft_t *draft, const char *path, tb_err_t *err);
/* The images, then `text` unless it is blank. Borrows `text`; valid until the draft changes. */
tb_message_t tb_draft_message(tb_draft_t *draft, tb_str_t text);
void tb_draft_clear(tb_draft_t *draft); /* Leaves it empty and usable. */
