#include "store/point_message.h"

typedef struct {
    uint64_t lines, named_count;
} header_t;

void tb_point_message_put(tb_buf_t *out, const tb_saved_point_t *point) {
    const header_t header = {point->lines, point->named.count};
    tb_buf_add(out, TB_BYTES_OF(header));
    tb_buf_add(out,
               (tb_str_t){(const char *)point->named.items, point->named.count * sizeof(uint64_t)});
    tb_buf_add(out, point->state);
}

bool tb_point_message_get(tb_str_t bytes, tb_pool_t *pool, tb_saved_point_t *point) {
    header_t header;
    if (bytes.len < sizeof header)
        return false;
    memcpy(&header, bytes.ptr, sizeof header);
    bytes = tb_str_skip(bytes, sizeof header);
    if (header.named_count > bytes.len / sizeof(uint64_t))
        return false;
    const size_t size = header.named_count * sizeof(uint64_t);
    *point = (tb_saved_point_t){
        header.lines,
        {memcpy(tb_pool_alloc_raw(pool, size), bytes.ptr, size), header.named_count},
        tb_pool_copy(pool, tb_str_skip(bytes, size))};
    return true;
}
