/* What `status`, `reset` and `erase` share. Each finds a running master through its configuration
 * file, and talks to the master over its control socket. */
#pragma once

#include "conf/conf.h"
#include "history/layout.h"
#include "process/protocol.h"
#include "json/json.h"

#define TB_ADMIN_CONF_HELP                                                                         \
    "  -c FILE              the controller's file (default: " TB_CONF_DEFAULT ")\n"

/* Returns the master's status merged with the server worker's stats, allocated from `pool`. On
 * failure returns NULL and fills `err`. */
const tb_json_t *tb_admin_fetch_status(tb_pool_t *pool, const char *pid_file, tb_err_t *err);
/* Has the master pass a command on to the log worker. `answer` may be NULL. */
bool tb_admin_ask_log_worker(const char *pid_file, tb_log_action_t action, const char *name,
                             tb_buf_t *answer, tb_err_t *err);
/* For a command with a long timeout. A quick status request detects a stuck process. Otherwise the
 * command would wait for the whole timeout, and could take effect much later, when the process
 * recovers. */
bool tb_admin_check_responsive(const char *pid_file, tb_err_t *err);
/* Makes the id from --client and --conversation, or prints what is wrong with them. */
bool tb_admin_conversation_id(char id[TB_CONVERSATION_SIZE], const char *client, const char *name);
