/* The request by which `tightbeam erase` takes an erased conversation out of the index. */
#pragma once

#include "query/query.h"

/* Takes `client` and `conversation`, and answers with an empty object. */
void tb_query_purge(tb_query_t *query);
