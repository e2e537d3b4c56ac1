/* A turn's options as a person types them: the flags of `tightbeam chat`, and its /set command. */
#pragma once

#include "core/buf.h"
#include "history/options.h"

#include <getopt.h>

#define TB_CHAT_OPTION_COUNT 11
#define TB_CHAT_OPTION_FLAG 'o' /* What getopt_long returns for each of them. */

/* Fills in TB_CHAT_OPTION_COUNT rows for getopt_long. */
void tb_chat_options_list_flags(struct option *rows);
/* `name` is a flag's, without the dashes. `value` is NULL for an option that takes none. What is
 * set lies in `pool`. Whether the options go together is for tb_chat_options_check. */
bool tb_chat_options_set(tb_pool_t *pool, tb_options_t *options, tb_str_t name, const char *value,
                         tb_err_t *err);
bool tb_chat_options_unset(tb_pool_t *pool, tb_options_t *options, tb_str_t name, tb_err_t *err);
bool tb_chat_options_check(const tb_options_t *options, tb_err_t *err);
