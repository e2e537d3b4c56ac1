/* The requests that read one conversation. */
#pragma once

#include "query/query.h"

void tb_query_page(tb_query_t *query);
void tb_query_content(tb_query_t *query);
void tb_query_turn_request(tb_query_t *query);
/* The server says when it started, since no turn from before then is open. */
void tb_query_serving(tb_query_t *query);
