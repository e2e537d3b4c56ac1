/* The table of requests. tightbeam-record(7) describes their answers. */
#include "query/query.h"

const tb_query_request_t tb_query_requests[] = {
    {0},
};
