/* Makes one request to the collector. The files of the `tracing` settings are read for each
 * request, so a new token needs no reload. */
#pragma once

#include "conf/conf.h"
#include "core/buf.h"

typedef struct {
    bool is_accepted;
    uint64_t rejected_spans; /* Of an accepted request. */
    bool may_retry;
    tb_ms_t retry_after; /* 0 unless the collector has asked for a wait. */
    /* Why spans were not taken. It quotes nothing of the response, which may repeat a token. */
    tb_err_t cause;
} tb_collector_result_t;

typedef void tb_collector_done_t(const tb_collector_result_t *result);

/* Checks the URL and the files. Keeps `conf` until tb_collector_configure replaces it. */
bool tb_collector_open(const tb_conf_t *conf, tb_err_t *err);
void tb_collector_configure(const tb_conf_t *conf);
/* Keep the process to those files, and say when it needs others: see process/confinement.h. */
bool tb_collector_confine(tb_err_t *err);
bool tb_collector_is_outdated(void);
/* Takes the bytes of `body`. Unless this fails, `done` runs once, from the loop. Only one request
 * may be under way. */
bool tb_collector_send(tb_buf_t *body, tb_collector_done_t *done, tb_err_t *err);
void tb_collector_close(void); /* Cancels the request that is under way. */
