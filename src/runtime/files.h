/* The tools that work on files. They expand "~", and never block on a FIFO or a device. Each tool
 * adds its result to `out`, or fills `err` with only the cause; the caller adds the path. */
#pragma once

#include "core/err.h"
#include "history/message.h"
#include "runtime/clip.h"

typedef struct {
    tb_pool_t *pool;
    size_t size_max;
    tb_block_t block; /* Set, with its bytes in `pool`, if the file is an image or a PDF. */
} tb_media_slot_t;

/* If the file is an image or a PDF, what `out` holds afterwards is of no use. */
bool tb_files_read(const char *path, tb_clip_t *out, tb_media_slot_t *media, tb_err_t *err);
bool tb_files_write(const char *path, tb_str_t content, tb_clip_t *out, tb_err_t *err);
bool tb_files_list(const char *path, tb_clip_t *out, tb_err_t *err);

typedef struct {
    char **items;
    size_t count;
} tb_names_t;

/* Lists a directory without "." and "..", sorted bytewise. The names are allocated from `pool`. */
bool tb_files_names(tb_pool_t *pool, const char *path, tb_names_t *names, tb_err_t *err);
