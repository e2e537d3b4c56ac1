/* Finds the model for a name that an agent sent to the HTTP API. */
#pragma once

#include "conf/conf.h"

/* Tries the names of the client's models, and then their aliases, of which the most specific wins.
 * In a sidecar any other name means its one model. Returns NULL, and fills `err` with the names
 * that there are, if nothing matches, or if the model would pass on a name that is not safe to
 * pass. */
const tb_model_t *tb_conf_match_model(const tb_conf_t *conf, const tb_client_conf_t *client,
                                      tb_str_t name, tb_err_t *err);
/* Whether a fallback's provider is sent the name that an agent asked another model for. */
bool tb_fallback_passes_name(const tb_model_t *fallback, tb_str_t name);
