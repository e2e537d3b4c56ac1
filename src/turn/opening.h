/* A turn's opening is the first append that it makes: the `turn` record, a changed system prompt or
 * tools, and the messages that are new. These functions work it out from the request and the
 * conversation's history. */
#pragma once

#include "conf/conf.h"
#include "conversation/history.h"
#include "turn/validate.h"

/* If the request's id shows that it was completed before, returns that outcome; otherwise NULL. */
const tb_outcome_t *tb_opening_find_replay(const tb_history_t *history,
                                           const tb_valid_request_t *request);
/* Numbers the request's records, sets its model, and adds to `records` what has to be logged. Or
 * refuses the request, and fills `err`. */
tb_status_t tb_opening_plan(const tb_conf_t *conf, const tb_history_t *history,
                            tb_valid_request_t *request, tb_records_t *records, tb_err_t *err);
