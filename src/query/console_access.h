/* Who may use the console: whoever shows its token, or a session that was given for the token. Both
 * are kept only as hashes. A session is no cookie, since a browser sends a host's cookies to all of
 * its ports, and an agent may listen on one. */
#pragma once

#include "conf/conf.h"
#include "net/httpd.h"

#define TB_CONSOLE_SESSION_LIFE (TB_DAY / 2)

void tb_console_access_open(const tb_conf_t *conf);
void tb_console_access_reload(const tb_conf_t *conf); /* A new token ends all sessions. */
void tb_console_access_close(void);

/* If these two return false, they have answered the request. */
bool tb_console_admit(tb_httpd_request_t *request); /* By its Authorization header. */
bool tb_console_sign_in(tb_httpd_request_t *request, tb_str_t token, tb_id_t *session);
void tb_console_sign_out(const tb_httpd_request_t *request);
uint64_t tb_console_bad_tokens(void);
