/* The request "verify": whether one conversation's log verifies. See tightbeam-console(7). */
#pragma once

#include "query/query.h"

void tb_query_verify(tb_query_t *query);
