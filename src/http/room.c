#include "http/room.h"

#include "http/error.h"

bool tb_http_room_check(const tb_memory_share_t *share, size_t bytes, tb_api_error_t *error) {
    if (bytes <= share->bytes)
        return true;
    if (bytes > tb_memory_limit())
        return tb_http_fail(error, 413,
                            "the request needs more than the %zu MiB of memory that the server has "
                            "for all requests; send less, or raise max_memory_mib",
                            tb_memory_limit() / TB_MIB);
    return tb_memory_make_room(bytes - share->bytes) ||
           tb_http_fail(error, 503,
                        "the server has no memory free for this request; try again, or raise "
                        "max_memory_mib");
}

bool tb_http_room_take(tb_memory_share_t *share, size_t bytes, tb_api_error_t *error) {
    if (!tb_http_room_check(share, bytes, error))
        return false;
    tb_memory_set(share, bytes);
    return true;
}
