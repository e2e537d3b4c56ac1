/* Where a request goes, and in what form. The clouds serve the vendors' protocols under other
 * paths, take the key in other headers, and lack a few fields. The encoders and the relay write the
 * vendor's form, and this module makes all changes that depend on the server's address. */
#pragma once

#include "provider/provider.h"

typedef enum { TB_NO_CLOUD, TB_AZURE, TB_BEDROCK, TB_VERTEX } tb_cloud_t;

/* By the host. Behind a gateway of another name, by a path or query that only that cloud has. */
tb_cloud_t tb_cloud_of(const tb_url_t *url);
/* Adds the part of a base URL's path that the cloud's console leaves out. On failure `err` has the
 * cause and the remedy, to follow a name. */
bool tb_cloud_complete_url(tb_pool_t *pool, const tb_provider_t *provider, tb_url_t *url,
                           tb_err_t *err);
/* True for a dated version of Azure's API that is older than Responses. */
bool tb_cloud_predates_responses(const tb_url_t *url);
/* The header line that carries the key, up to the key. */
const char *tb_cloud_key_prefix(const tb_target_t *target);

/* Sets the URL for `post->endpoint`, and fits the finished body to the cloud. `query` may be NULL.
 * Returns what has changed in the body, for the log, or NULL. */
const char *tb_cloud_address(tb_pool_t *pool, const tb_target_t *target, const char *query,
                             tb_post_t *post);
