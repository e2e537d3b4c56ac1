/* The requests that the index answers. tightbeam-record(7) describes them. */
#pragma once

#include "query/query.h"

void tb_query_conversations(tb_query_t *query);
void tb_query_search(tb_query_t *query);
void tb_query_failures(tb_query_t *query);
/* Takes `client`, `conversation`, `limit` and `after`. Its list `forks` has the `client` and
 * `conversation` of each of that client's conversations which holds an answer that this one gave.
 */
void tb_query_forks(tb_query_t *query);
