/* checkpoints.ndjson on disk. The file is open only during a call. */
#pragma once

#include "history/checkpoint.h"

#include <sys/types.h>

/* The end of the file. */
typedef struct {
    tb_buf_t line; /* The last sound checkpoint, if one is near the end. The caller frees it. */
    tb_chain_t chain;
    tb_checkpoint_state_t state;
    bool is_signed;
    bool lacks_newline;
    off_t size; /* Without a torn tail. */
} tb_checkpoint_tail_t;

/* A file that does not exist is empty. With `is_writer`, the file is synced first, and a torn tail
 * is moved to PATH.torn. */
bool tb_checkpoint_file_read_tail(const char *path, bool is_writer, tb_checkpoint_tail_t *tail,
                                  tb_err_t *err);
/* Appends `bytes` to a file of `size` bytes, and syncs. A failure takes them back. */
bool tb_checkpoint_file_append(const char *path, off_t size, tb_str_t bytes, tb_err_t *err);
/* Replaces the content of `out` with at most `len` bytes from `offset` on. */
bool tb_checkpoint_file_read(const char *path, off_t offset, size_t len, tb_buf_t *out,
                             tb_err_t *err);
/* Searches the bytes from `from` to `to` for the log's last entry. Leaves `entry` as it is if there
 * is none. */
bool tb_checkpoint_file_search(const char *path, off_t from, off_t to, const char *log,
                               tb_checkpoint_entry_t *entry, tb_err_t *err);
