/* The console: the operator's web page, which the query worker serves. tightbeam-console(7) has its
 * routes.
 *
 * Each request first passes the guard against other sites (console_guard.h). One outside /api/ gets
 * a file of the page (console_files.h). Any other must show a session or the token
 * (console_access.h), and then goes to its route (console_api.h). */
#pragma once

#include "conf/conf.h"

/* Listens, if the configuration has a console. Call it before the process enters its sandbox. */
bool tb_console_open(const tb_conf_t *conf, tb_err_t *err);
void tb_console_reload(const tb_conf_t *conf);
void tb_console_close(void);
