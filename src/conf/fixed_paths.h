/* The fixed paths of the sidecar and the runtime. */
#pragma once

#include <limits.h>

#define TB_SIDECAR_SOCKET "/run/tightbeam/tightbeam.sock"

typedef struct {
    char text[PATH_MAX];
} tb_path_t;

/* Returns the absolute `path` with TIGHTBEAM_PREFIX before it, if that variable is set. */
tb_path_t tb_fixed_path(const char *path);
