/* The life of one request: its head is judged, its body is collected and prepared, its references
 * and its conversation are looked up, and it becomes a relayed turn. */
#pragma once

#include "engine/engine.h"
#include "http/connection.h"

#define TB_HTTP_STOPPING_TEXT "Tightbeam is stopping; try again once it is back"

/* The handlers for connections whose requests go to that engine. A process has only one. */
const tb_http_conn_handlers_t *tb_http_requests_for(tb_engine_t *served_engine);
/* After a reload or a pause: refuses the requests that are not turns yet, if their token has been
 * withdrawn or their client paused. */
void tb_http_requests_review_uploads(void);
