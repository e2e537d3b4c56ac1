/* The table of requests. tightbeam-record(7) describes their answers. */
#include "query/lists.h"
#include "query/pages.h"
#include "query/purge.h"
#include "query/query.h"
#include "query/spending.h"
#include "query/verify.h"

const tb_query_request_t tb_query_requests[] = {
    {"spending", tb_query_spending, TB_ASKER_CONSOLE},
    {"verify", tb_query_verify, TB_ASKER_CONSOLE},
    {"page", tb_query_page, TB_ASKER_SERVER},
    {"content", tb_query_content, TB_ASKER_SERVER},
    {"request", tb_query_turn_request, TB_ASKER_CONSOLE},
    {"serving", tb_query_serving, TB_ASKER_SERVER},
    {"conversations", tb_query_conversations, TB_ASKER_SERVER},
    {"search", tb_query_search, TB_ASKER_CONSOLE},
    {"failures", tb_query_failures, TB_ASKER_CONSOLE},
    {"forks", tb_query_forks, TB_ASKER_CONSOLE},
    {"purge", tb_query_purge, TB_ASKER_COMMAND},
    {0},
};
