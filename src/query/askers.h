/* The processes that send requests to the query worker: the server, and commands. */
#pragma once

#include "query/query.h"

/* Answers each TB_IPC_QUERY that arrives on `fd`, until the peer closes it. Takes over `fd`. */
void tb_askers_add(tb_asker_t asker, int fd);
void tb_askers_close_all(void);
