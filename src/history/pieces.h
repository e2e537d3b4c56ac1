/* An agent that speaks a vendor's API sends its whole history with every request. So that the log
 * grows only by what is new, a request is split into pieces: each message, each tool, each block of
 * the system prompt, and the other fields. A conversation stores each piece once, and a request's
 * line names its pieces by their numbers. tightbeam-log(5) has the format. */
#pragma once

#include "history/relay.h"
#include "json/reader.h"

typedef struct tb_split_request tb_split_request_t;

/* `body` is the request as the agent sent it. `filled` is the same request with its references
 * filled in, or NULL if it had none. The result is in `pool`. It points into the texts that the two
 * trees were read from, but not into the trees. */
const tb_split_request_t *tb_request_split(tb_pool_t *pool, tb_endpoint_t endpoint,
                                           const tb_json_t *body, const tb_json_t *filled,
                                           tb_headers_t headers);
