/* Blocking file operations. After a failure, errno has the cause. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"
#include "core/err.h"

#define TB_NEW_SUFFIX ".new" /* Of a file that is being written to replace another. */
#define TB_OUT_OF_DESCRIPTORS                                                                      \
    "the process has run out of file descriptors (Too many open files); raise its limit, nofile"

/* Whether the process can open no further file or socket just now. */
bool tb_is_out_of_descriptors(void);
/* Whether it could open `count` more, at most 8. `open_fd` is any open descriptor. */
bool tb_can_open(int open_fd, size_t count);
void tb_close(int fd); /* Accepts -1, and leaves errno as it is. */
bool tb_write_all(int fd, tb_str_t bytes);
/* Reads `fd` to its end and appends the bytes to `out`. More than `max` bytes is an error. `name`
 * is for error messages. */
bool tb_read_all(int fd, const char *name, size_t max, tb_buf_t *out, tb_err_t *err);
bool tb_file_read(const char *path, size_t max, tb_buf_t *out, tb_err_t *err);
/* Reads a text file with one value, such as a key, as a C string. White space around the value is
 * removed, and the value may be empty. No other copy is made, so the caller can wipe a secret. */
bool tb_file_read_value(const char *path, char *out, size_t size, tb_err_t *err);
/* Opens the file with O_WRONLY and `flags`, and writes. A new file gets mode 0600. */
bool tb_file_write(const char *path, int flags, tb_str_t bytes, bool sync);
/* Appends to a file that exists. Returns its descriptor, for the caller to sync and close, or -1.
 */
int tb_file_append(const char *path, tb_str_t bytes);
/* Replaces the file's content atomically. After success, the content survives a power loss. */
bool tb_file_replace(const char *path, tb_str_t bytes);
/* Syncs the file and its directory entry, and drops the file from the page cache. Later reads then
 * return only what is really on the disk. A sync alone is not enough: after a sync has failed, in
 * any process, Linux marks the unwritten pages as clean, and the next sync succeeds. */
bool tb_file_sync_and_evict(const char *path);
/* The last step of that, for a file that has been synced. The caller knows the bytes before
 * `offset` to be on disk, so they may stay cached. */
bool tb_file_evict_from(int fd, uint64_t offset);
/* Takes an exclusive lock on the file. errno is EWOULDBLOCK if another process still holds the lock
 * after `wait`. */
bool tb_file_lock(int fd, tb_ms_t wait);
/* Makes the directory and its parents, mode 0700, so that they survive a power loss. */
bool tb_dir_make(const char *path, tb_err_t *err);
bool tb_dir_make_with_mode(const char *path, unsigned mode, tb_err_t *err);
/* Makes the file's entry in its directory survive a power loss. */
bool tb_dir_sync_parent(const char *path);
/* Writes the directory part of `path` to `out`, which holds PATH_MAX bytes. */
void tb_path_parent(char *out, const char *path);
