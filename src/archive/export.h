/* Writes a history, or a part of it, as a tar archive. The checkpoints come first. A log that grows
 * meanwhile is taken up to the length that they give it, so the archive shows one moment. Any other
 * file is taken as it is, damaged or not. */
#pragma once

#include "store/reader.h"

typedef struct {
    const char *client;       /* NULL for all. */
    const char *conversation; /* An id, or NULL for all. */
    /* The id of an import, or NULL. The archive then has the logs that came with it, as they came,
     * and the checkpoints of their origin. */
    const char *import;
    /* If an instance runs: a time in UTC from before it wrote its pending checkpoint. Otherwise 0.
     */
    tb_ms_t began;
    int fd;
    /* Called for each file that is left out since it is no part of a history. */
    void (*foreign)(void *ctx, const char *path);
    /* Called for each thing that the archive lacks though it should have it. The export goes on. */
    void (*lacks)(void *ctx, const char *cause);
    void *ctx;
} tb_export_t;

typedef struct {
    uint64_t logs, files, bytes;
} tb_export_counts_t;

bool tb_export_wants_log(const tb_export_t *options, const char *log);
/* After a failure the archive has no end mark. */
bool tb_export_run(const tb_reader_t *reader, const tb_export_t *options,
                   tb_export_counts_t *counts, tb_err_t *err);
