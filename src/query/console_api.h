/* The console's routes under /api/. To serve another request of the query worker's table, mark it
 * with TB_ASKER_CONSOLE there; it needs no route. */
#pragma once

#include "net/httpd.h"

void tb_console_serve_api(tb_httpd_request_t *request);
