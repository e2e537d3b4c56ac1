/* Room for a request in the memory account. A request that could never fit gets 413, and one that
 * does not fit now gets 503. These may free idle histories, so no callback of the engine may call
 * them. */
#pragma once

#include "core/memory_account.h"
#include "protocol/protocol.h"

/* Checks that the request's share could grow to `bytes` now. */
bool tb_http_room_check(const tb_memory_share_t *share, size_t bytes, tb_api_error_t *error);
bool tb_http_room_take(tb_memory_share_t *share, size_t bytes, tb_api_error_t *error);
/* Reads a request's body into `trees`, if there is room for that beside the `kept` bytes. */
bool tb_http_room_read(const tb_memory_share_t *share, size_t kept, tb_pool_t *trees,
                       tb_endpoint_t endpoint, tb_str_t body, tb_api_request_t *request,
                       tb_api_error_t *error);
