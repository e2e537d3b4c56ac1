/* The names of conversations, and the paths of their logs in the history directory. */
#pragma once

#include "core/str.h"

#include <limits.h>

#define TB_DEFAULT_CONVERSATION "default"
#define TB_CONVERSATION_SIZE 129

/* A log is named after its conversation. The log of the router's answers has this suffix too. */
#define TB_ROUTER_SUFFIX ".router"
#define TB_LOG_NAME_SIZE (TB_CONVERSATION_SIZE + sizeof TB_ROUTER_SUFFIX - 1)

bool tb_conversation_name_valid(tb_str_t name);
bool tb_log_name_valid(tb_str_t name);
void tb_log_path(char path[PATH_MAX], const char *dir, const char *name);
