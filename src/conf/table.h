/* The tables of all settings. Each setting has an entry in tightbeam.conf(5). */
#pragma once

#include "conf/directive.h"

extern const tb_directive_t tb_main_directives[];  /* For tb_conf_t. */
extern const tb_directive_t tb_model_directives[]; /* For tb_model_t. */
extern const tb_directive_t tb_channel_directives[];
extern const tb_directive_t tb_client_directives[];
/* The sidecar's configuration. Its paths start at TIGHTBEAM_PREFIX. */
extern const char tb_built_in_conf[];
