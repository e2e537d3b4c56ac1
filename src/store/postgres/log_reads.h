/* Serves READ (store/protocol.h): loads, catching up, and taking conversations.
 *
 * A request says where the server is in the log. The worker remembers more only of a load that
 * takes several steps, so that it can tell the cause if the log fails a check. */
#pragma once

#include "store/protocol.h"

void tb_pg_reads_start(void);
void tb_pg_reads_add(const tb_log_request_t *request, uint64_t id);
/* Serves one statement's worth of those that wait. Returns whether any are left. */
bool tb_pg_reads_serve(void);
/* Those that wait do not take this hold. */
void tb_pg_reads_drop_hold(uint64_t hold);
void tb_pg_reads_forget(const char *name); /* Its request gets no reply. */
void tb_pg_reads_forget_all(void);
