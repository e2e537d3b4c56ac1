/* What an isolated command sees of the file system.
 *
 * The view starts empty. The caller adds paths, each with the access that the command gets, and the
 * view turns them into bubblewrap's mounts. The rule of the longest path wins, except that nothing
 * inside a protected or hidden path can be shared.
 *
 * A mount protects a file, but not the way to it. So each directory on the way to a protected or
 * hidden path becomes a mount point too, which cannot be renamed. A symbolic link cannot become
 * one, so a link on that way which the command could replace is an error. */
#pragma once

#include "core/buf.h"
#include "core/err.h"
#include "core/pool.h"

typedef struct tb_view tb_view_t;

/* Of two rules for one path, the later one in this list wins. */
typedef enum {
    TB_VIEW_PRIVATE,   /* An empty, writable directory that ends with the command. */
    TB_VIEW_SYSTEM,    /* Read-only. It is left out if it does not exist. */
    TB_VIEW_WRITABLE,  /* This and the next must exist. */
    TB_VIEW_READABLE,  /* Read-only. */
    TB_VIEW_PROTECTED, /* Read-only, if another rule shares it. */
    TB_VIEW_HIDDEN,
} tb_view_access_t;

tb_view_t *tb_view_new(tb_pool_t *pool);
void tb_view_add(tb_view_t *view, const char *path, tb_view_access_t access);
/* Those that have been added so far. The list ends with NULL. */
const char *const *tb_view_writable_paths(const tb_view_t *view);
/* Whether the command could change what `path` leads to, by the writable paths added so far. */
bool tb_view_could_replace(const tb_view_t *view, const char *path);
/* Appends bubblewrap's arguments to `out`, each with a NUL. Call it once, after the last path. */
bool tb_view_to_mounts(tb_view_t *view, tb_buf_t *out, tb_err_t *err);
/* A mount is lost if a process outside replaces the file under it, and a missing path has none.
 * Fails if a protected or hidden path is no longer what it was, and so is open to the command. */
bool tb_view_check(const tb_view_t *view, tb_err_t *err);
