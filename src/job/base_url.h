/* A provider's base URL. The vendors' SDKs and guides disagree on how much of the path it has, so
 * people write all of these for one server: https://host, https://host/v1,
 * https://host/v1/messages.
 */
#pragma once

#include "provider/provider.h"

/* Removes from the URL's path what the provider's requests add themselves, and completes a cloud's.
 * Fails if the path is that of another provider's API; `err` then has the cause and the remedy, to
 * follow a name. */
bool tb_base_url_normalize(tb_pool_t *pool, const tb_provider_t *provider, tb_url_t *url,
                           tb_err_t *err);
/* True if the URL may lack the /v1 that most of OpenAI's compatible servers need. It is not added,
 * since some of them have no such path. */
bool tb_base_url_may_lack_version(const tb_target_t *target);
