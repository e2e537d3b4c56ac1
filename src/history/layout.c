#include "history/layout.h"

#include <stdio.h>
#include <string.h>

bool tb_conversation_name_valid(tb_str_t name) {
    return name.len > 0 && name.len < TB_CONVERSATION_SIZE && tb_str_is_word(name, "_-");
}

bool tb_log_name_valid(tb_str_t name) {
    tb_str_take_end(&name, TB_ROUTER_SUFFIX);
    return tb_conversation_name_valid(name);
}

void tb_log_path(char path[PATH_MAX], const char *dir, const char *name) {
    if (strcmp(name, TB_DEFAULT_CONVERSATION) == 0)
        snprintf(path, PATH_MAX, "%s/conversation.ndjson", dir);
    else if (strcmp(name, TB_DEFAULT_CONVERSATION TB_ROUTER_SUFFIX) == 0)
        snprintf(path, PATH_MAX, "%s/router.ndjson", dir);
    else
        snprintf(path, PATH_MAX, "%s/conversations/%s.ndjson", dir, name);
}
