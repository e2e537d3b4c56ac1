/* The marks that end a line of format 2, before its chain link:
 *
 *     "append":"WRITER-NUMBER","synced":SEQ
 *
 * `append` says which append the line is, so that one which is sent again is stored once. `synced`
 * is the seq of the last line that was known to be on disk when this one was written, so that
 * damage to acknowledged lines is not taken for a crash (torn.h). */
#pragma once

#include "core/buf.h"

#include <stdint.h>

typedef struct {
    uint64_t writer; /* Random. The server draws it when it starts to append to a log. */
    uint64_t number; /* Counts that writer's appends from 1. 0 is no append. */
} tb_append_id_t;

/* The first half of a writer is a number that its server has drawn at its start. */
static inline uint32_t tb_writer_server(uint64_t writer) {
    return (uint32_t)(writer >> 32);
}

/* Appends `record`, a JSON object, to `out` with the marks as its last members. */
void tb_marks_add(tb_buf_t *out, tb_str_t record, tb_append_id_t id, uint64_t synced);
/* The id of a line as we wrote it, or all 0. Looks only at the end of the line. */
tb_append_id_t tb_marks_find_id(tb_str_t line);
