/* The request "spending": what `tightbeam usage --json` prints. See tightbeam-console(7). */
#pragma once

#include "query/query.h"

void tb_query_spending(tb_query_t *query);
