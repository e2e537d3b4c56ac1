/* Tells the server what all replicas have spent and reserved (SPENDING_SHARED in store/protocol.h),
 * and what the others have spent of each model's tokens. Only for limits.c. */
#pragma once

#include "core/err.h"

#include <stdint.h>

bool tb_pg_shared_totals_send_all(uint64_t writer, tb_err_t *err);
/* All that counts for one client's budgets on the day `today`. */
bool tb_pg_shared_totals_send_client(uint64_t writer, const char *client, int64_t today,
                                     tb_err_t *err);
/* Sends the days from yesterday on, if another replica has written, come or gone. It also ties
 * the writer to a new session. After a failure, the next call makes up for this one. */
void tb_pg_shared_totals_refresh(uint64_t writer);
void tb_pg_shared_totals_forget(void); /* The next refresh sends all. */
