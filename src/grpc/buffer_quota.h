/* Bounds the memory that the library holds for what clients are sending.
 *
 * The library checks a message's length only when all of it has arrived. So each connection to the
 * server has a quota, past which the library cancels calls of that connection, and of no other. The
 * size follows from what the connection has shown so far:
 *
 *   nothing                               an equal part of 64 MiB, from 256 KiB to 16 MiB
 *   the right to call Turn                32 MiB
 *   that, and a request is on its way     an equal part of the part for uploads, and at least 2 MiB
 *   a Job's id, or the id of a turn       512 MiB
 *
 * The part for uploads is half of the memory account, and at most 512 MiB. It is divided among the
 * clients first, and then among their connections.
 * Each call that the server has accepted adds 32 KiB for the call's own state. */
#pragma once

#include "core/mem.h"

#include <grpc/grpc.h>
#include <stdbool.h>

typedef struct tb_buffer_quota tb_buffer_quota_t;

TB_NOT_NULL tb_buffer_quota_t *tb_buffer_quota_new(void);
void tb_buffer_quota_free(tb_buffer_quota_t *quota);
/* The setting that gives a connection this quota. */
grpc_arg tb_buffer_quota_arg(const tb_buffer_quota_t *quota);
size_t tb_buffer_quota_size(const tb_buffer_quota_t *quota);
/* The quota's size if the connection has shown nothing yet; otherwise 0. */
size_t tb_buffer_quota_of_stranger(const tb_buffer_quota_t *quota);

/* `change` is 1 or -1. */
void tb_buffer_quota_count_call(tb_buffer_quota_t *quota, int change);
void tb_buffer_quota_begin_upload(tb_buffer_quota_t *quota, const char *client); /* Or "". */
void tb_buffer_quota_end_upload(tb_buffer_quota_t *quota);
void tb_buffer_quota_trust_as_job(tb_buffer_quota_t *quota);
bool tb_buffer_quota_is_of_job(const tb_buffer_quota_t *quota);
