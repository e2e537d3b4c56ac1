/* The page's files, which auto/web.mk puts into the binary from src/query/web. */
#pragma once

#include "net/httpd.h"

void tb_console_serve_file(tb_httpd_request_t *request);
