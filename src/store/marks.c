#include "store/marks.h"

#include <inttypes.h>
#include <stdlib.h>

#define ID_START ",\"append\":\""
#define END_SIZE 192 /* More than the marks and the chain link take. */

void tb_marks_add(tb_buf_t *out, tb_str_t record, tb_append_id_t id, uint64_t synced) {
    tb_buf_add(out, (tb_str_t){record.ptr, record.len - 1});
    tb_buf_printf(out, ID_START "%016" PRIx64 "-%" PRIu64 "\",\"synced\":%" PRIu64 "}", id.writer,
                  id.number, synced);
}

tb_append_id_t tb_marks_find_id(tb_str_t line) {
    char end[END_SIZE + 1];
    tb_str_copy(end, sizeof end, tb_str_skip(line, line.len > END_SIZE ? line.len - END_SIZE : 0));
    /* The record's own members come before ours, and may have the same name further down. */
    char *last = NULL;
    for (char *at = end; (at = strstr(at, ID_START)); last = at)
        at += strlen(ID_START);
    tb_append_id_t id = {0};
    if (last)
        id.writer = strtoull(last, &last, 16);
    if (last && *last == '-')
        id.number = strtoull(last + 1, NULL, 10);
    return id;
}
