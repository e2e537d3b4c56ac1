/* Blocking file operations. Each that fails leaves errno set. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"
#include "core/err.h"

void tb_close(int fd); /* Accepts -1, and leaves errno as it is. */
bool tb_write_all(int fd, tb_str_t bytes);
/* Appends all that `fd` holds to `out`; more than `max` bytes is an error. `name` is for errors. */
bool tb_read_all(int fd, const char *name, size_t max, tb_buf_t *out, tb_err_t *err);
bool tb_file_read(const char *path, size_t max, tb_buf_t *out, tb_err_t *err);
/* Reads a file that holds one value, less a BOM and the white space around it, as a C string. It
 * makes no other copy, so the caller can wipe a secret. The value may be empty. */
bool tb_file_read_value(const char *path, char *out, size_t size, tb_err_t *err);
/* Opens the file with O_WRONLY and `flags`, and mode 0600 if that makes it. */
bool tb_file_write(const char *path, int flags, tb_str_t bytes, bool sync);
/* Gives the file these bytes, all or none, so that they survive a power loss. */
bool tb_file_replace(const char *path, tb_str_t bytes);
/* Syncs the file and its entry, and has later reads come from the disk, so that they give only what
 * survives a power loss. A sync alone does not: after one has failed, in any process, Linux keeps
 * the unwritten pages as clean, and the next succeeds. */
bool tb_file_settle(const char *path);
/* Takes the file's exclusive lock. errno is EWOULDBLOCK if another still has it after `wait`. */
bool tb_file_lock(int fd, tb_ms_t wait);
/* Makes the directory and its parents, mode 0700, so that they survive a power loss. */
bool tb_dir_make(const char *path, tb_err_t *err);
/* Makes the file's entry in its directory survive a power loss. */
bool tb_dir_sync_parent(const char *path);
/* Writes the directory part of `path` to `out`, which holds PATH_MAX bytes. */
void tb_path_parent(char *out, const char *path);
