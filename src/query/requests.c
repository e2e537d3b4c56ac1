/* The table of requests. tightbeam-record(7) describes their answers. */
#include "query/query.h"
#include "query/spending.h"

const tb_query_request_t tb_query_requests[] = {
    {"spending", tb_query_spending, TB_ASKER_CONSOLE},
    {0},
};
