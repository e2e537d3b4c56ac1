/* The way that the kernel takes to a path: each directory and symbolic link that it passes. */
#pragma once

#include "core/pool.h"

typedef struct {
    const char *path;   /* Absolute, and with no link before its last part. */
    const char *target; /* NULL unless it is a link. */
} tb_route_step_t;

typedef struct {
    tb_route_step_t *steps;
    size_t count;
    /* Like a step's path. If a directory on the way may not be searched, it is that directory. */
    const char *end;
    int error; /* 0 if the path exists, or else an errno. */
} tb_route_t;

tb_route_t tb_route_to(tb_pool_t *pool, const char *path);
/* Whether `path` is `dir` or lies in it. Both are like a step's path. */
bool tb_path_is_within(const char *path, const char *dir);
