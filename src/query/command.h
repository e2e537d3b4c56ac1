/* How a command makes requests. It asks the running instance's query worker, over a socket that the
 * master passes on. If no instance or no query worker runs, the requests run in this process. A
 * command of root's then goes on as the owner of the history directory, so that it leaves no file
 * which the instance cannot use. With a history in PostgreSQL, they always run in this process. */
#pragma once

#include "query/query.h"

#define TB_QUERY_COMMAND_LIMIT (120 * TB_SECOND) /* The wait for the worker's answer. */

bool tb_query_command_open(const char *conf_path, tb_err_t *err);
bool tb_query_command_open_dir(const char *dir, tb_err_t *err); /* For a history in files. */
/* Waits for the answer, and returns it in `pool`. If the worker dies meanwhile, the next one
 * is asked. On failure returns NULL and fills `err`. */
const tb_json_t *tb_query_command_ask(tb_pool_t *pool, tb_str_t request, tb_err_t *err);
void tb_query_command_close(void); /* Also after a failed open. */
