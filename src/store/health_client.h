/* Asks the log worker each second whether turns can be stored (health.h), so that the server knows
 * also while no turn is tried. */
#pragma once

#include "process/ipc.h"
#include "store/protocol.h"

/* Without this, nothing is asked. `changed` is called when the problem comes, changes or goes. */
void tb_health_client_init(bool has_database, void (*changed)(void));
/* Why turns cannot be stored, or NULL. */
const char *tb_health_client_problem(void);
tb_database_stats_t tb_health_client_database(void); /* At most about a second old. */

/* For client.c. `*worker` is NULL while the log worker is down. */
void tb_health_client_link(tb_ipc_t *const *worker);
void tb_health_client_on_reply(void *unused, const tb_ipc_msg_t *msg);
void tb_health_client_on_stats(void *unused, const tb_ipc_msg_t *msg);
