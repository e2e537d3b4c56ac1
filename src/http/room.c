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
    return tb_memory_make_room_for(share, bytes) ||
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

bool tb_http_room_read(const tb_memory_share_t *share, size_t kept, tb_pool_t *trees,
                       tb_endpoint_t endpoint, tb_str_t body, tb_api_request_t *request,
                       tb_api_error_t *error) {
    const size_t besides = tb_pool_size(trees) + body.len; /* The tree may copy its strings. */
    /* A value takes at least two bytes. They are counted only if the worst case would not fit. */
    const bool surely_fits = tb_memory_fits(besides + tb_json_tree_size(body.len / 2));
    const size_t needed = surely_fits ? 0 : tb_json_tree_size(tb_json_count_values(body));
    return tb_http_room_check(share, kept + besides + needed, error) &&
           tb_api_request_read(trees, endpoint, body, request, error);
}
