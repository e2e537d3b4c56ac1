/* The master's part of the answer to `tightbeam status`. tightbeam-status(7) lists the members. */
#pragma once

#include "conf/conf.h"
#include "core/buf.h"

typedef struct {
    const tb_conf_t *conf;
    tb_ms_t started;
    bool draining;
    tb_str_t incomplete; /* Why the server worker's stats are missing, or empty. */
} tb_master_status_t;

void tb_master_status_put(tb_buf_t *out, const tb_master_status_t *report); /* One line of JSON. */
