/* Where conversations lie in the history directory. */
#pragma once

#include "core/str.h"

#include <limits.h>

#define TB_DEFAULT_CONVERSATION "default"
#define TB_CONVERSATION_SIZE 129

bool tb_conversation_name_valid(tb_str_t name);
void tb_conversation_path(char path[PATH_MAX], const char *dir, const char *name);
