/* The master's part in certificates and tokens: it hands the key pairs to the server, and notices
 * when one of these files has been renewed.
 *
 * It looks at the files once a second, which also works for a Secret's swapped links and on network
 * file systems. It reads them when they have changed and then stayed the same for one more look, so
 * that it does not take half of what someone is writing. The configuration file is not read. */
#pragma once

#include "conf/conf.h"

/* Reads the key pairs that `conf` names, for the server's next configuration. */
bool tb_renewal_share_key_pairs(const tb_conf_t *conf, tb_err_t *err);

/* Takes ownership of `conf`, which is the running configuration with what has been renewed. */
typedef bool tb_renewed_t(tb_conf_t *conf, tb_err_t *err);

/* Call it after each load of the configuration file. `*running` is always the one in use. */
void tb_renewal_watch(const tb_conf_t *const *running, tb_renewed_t *renewed);
