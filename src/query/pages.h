/* The requests that read one conversation. */
#pragma once

#include "history/layout.h"
#include "query/query.h"

/* The log that a request names by "client", "conversation" and "router". If this returns false, it
 * has ended the request. */
bool tb_query_get_log_name(tb_query_t *query, char name[TB_LOG_NAME_SIZE]);

void tb_query_page(tb_query_t *query);
void tb_query_content(tb_query_t *query);
void tb_query_turn_request(tb_query_t *query);
/* The server says when it started, since no turn from before then is open. */
void tb_query_serving(tb_query_t *query);
