/* Puts the body of a logged request together again from its pieces (pieces.h). */
#pragma once

#include "history/piece_table.h"

/* `table` keeps all texts, and has had `request` and the records before it. `out` must be empty. On
 * failure `err` says what the log has lost. */
bool tb_request_rebuild(const tb_piece_table_t *table, const tb_record_t *request, tb_buf_t *out,
                        tb_err_t *err);
/* The same without the list of its history, its cache marks and its outer fields. */
bool tb_request_rebuild_settings(const tb_piece_table_t *table, const tb_record_t *request,
                                 tb_buf_t *out, tb_err_t *err);
/* The list that has the history of such a request. */
tb_piece_list_t tb_history_list_of(tb_endpoint_t endpoint);
