/* Writes a tar archive to a descriptor, a piece at a time. */
#pragma once

#include "store/reader.h"

typedef struct tb_tar_writer tb_tar_writer_t;

tb_tar_writer_t *tb_tar_writer_open(int fd, tb_err_t *err); /* NULL after a failure. */
/* Unless it was finished, the archive gets no end mark, so that it is known to be cut short. */
void tb_tar_writer_close(tb_tar_writer_t *writer);

/* Adds the first `size` bytes of `view` as the file `path`. */
bool tb_tar_add_view(tb_tar_writer_t *writer, const char *path, tb_log_view_t *view, off_t size,
                     tb_err_t *err);
/* Adds a file whose `size` bytes are then written. `changed` is in UTC. */
bool tb_tar_begin_file(tb_tar_writer_t *writer, const char *path, off_t size, tb_ms_t changed,
                       tb_err_t *err);
bool tb_tar_write(tb_tar_writer_t *writer, tb_str_t bytes, tb_err_t *err);
bool tb_tar_finish(tb_tar_writer_t *writer, tb_err_t *err);
