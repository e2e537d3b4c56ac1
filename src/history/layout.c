#include "history/layout.h"

#include <stdio.h>
#include <string.h>

bool tb_conversation_name_valid(tb_str_t name) {
    return name.len > 0 && name.len < TB_CONVERSATION_SIZE && tb_str_is_word(name, "_-");
}

void tb_conversation_path(char path[PATH_MAX], const char *dir, const char *name) {
    if (strcmp(name, TB_DEFAULT_CONVERSATION) == 0)
        snprintf(path, PATH_MAX, "%s/conversation.ndjson", dir);
    else
        snprintf(path, PATH_MAX, "%s/conversations/%s.ndjson", dir, name);
}
