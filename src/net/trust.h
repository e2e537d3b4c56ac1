/* The certificate authorities that HTTPS calls trust: the system's, and perhaps some more. They are
 * parsed once, where curl would parse them for every connection. */
#pragma once

#include "core/err.h"
#include "core/str.h"

#include <curl/curl.h>

typedef struct tb_trust tb_trust_t;

/* `extra_pem` may be empty. On failure returns NULL and fills `err`. */
tb_trust_t *tb_trust_new(tb_str_t extra_pem, tb_err_t *err);
bool tb_trust_is(const tb_trust_t *trust, tb_str_t extra_pem);
/* Makes `easy` verify with these authorities, and reuse no connection or session that was verified
 * with others. Adds a reference, which must outlive `easy`, and returns `trust`. */
tb_trust_t *tb_trust_apply(tb_trust_t *trust, CURL *easy);
void tb_trust_free(tb_trust_t *trust); /* Drops a reference. Accepts NULL. */
