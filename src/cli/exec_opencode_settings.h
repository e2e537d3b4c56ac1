/* Reads the user's settings for opencode, from the places where opencode does. */
#pragma once

#include "json/reader.h"

/* The settings in OPENCODE_CONFIG_CONTENT. NULL if there are none, or they cannot be read. */
const tb_json_t *tb_opencode_inline_settings(tb_pool_t *pool);
/* The value of a top-level text setting that is in force here, or "". */
tb_str_t tb_opencode_setting(tb_pool_t *pool, const char *key);
