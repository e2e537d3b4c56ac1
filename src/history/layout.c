#include "history/layout.h"

#include <stdio.h>
#include <string.h>

bool tb_conversation_name_valid(tb_str_t name) {
    return name.len > 0 && name.len <= TB_CONVERSATION_NAME_MAX && tb_str_is_word(name, "_-");
}

void tb_conversation_id(char id[TB_CONVERSATION_SIZE], tb_str_t client, tb_str_t name) {
    if (name.len == 0)
        name = TB_STR(TB_DEFAULT_CONVERSATION);
    if (client.len == 0 || tb_str_is(client, TB_DEFAULT_CLIENT))
        tb_str_copy(id, TB_CONVERSATION_SIZE, name);
    else
        snprintf(id, TB_CONVERSATION_SIZE, "%.*s/%.*s", TB_FMT(client), TB_FMT(name));
}

tb_str_t tb_conversation_id_client(tb_str_t id) {
    const char *slash = id.len > 0 ? memchr(id.ptr, '/', id.len) : NULL;
    return slash ? (tb_str_t){id.ptr, (size_t)(slash - id.ptr)} : TB_STR(TB_DEFAULT_CLIENT);
}

tb_str_t tb_conversation_id_name(tb_str_t id) {
    const char *slash = id.len > 0 ? memchr(id.ptr, '/', id.len) : NULL;
    return slash ? tb_str_skip(id, (size_t)(slash - id.ptr) + 1) : id;
}

bool tb_conversation_id_valid(tb_str_t id) {
    const tb_str_t client = tb_conversation_id_client(id), name = tb_conversation_id_name(id);
    return tb_conversation_name_valid(name) && tb_client_name_valid(client) &&
           tb_str_is(client, TB_DEFAULT_CLIENT) == (name.len == id.len);
}

bool tb_log_name_valid(tb_str_t name) {
    tb_str_take_end(&name, TB_ROUTER_SUFFIX);
    return tb_conversation_id_valid(name);
}

void tb_client_dir(char path[PATH_MAX], const char *dir, tb_str_t client) {
    if (tb_str_is(client, TB_DEFAULT_CLIENT))
        snprintf(path, PATH_MAX, "%s", dir);
    else
        snprintf(path, PATH_MAX, "%s/" TB_CLIENTS_DIR "/%.*s", dir, TB_FMT(client));
}

void tb_log_path(char path[PATH_MAX], const char *dir, const char *log_name) {
    const tb_str_t name = tb_conversation_id_name(tb_str(log_name));
    tb_client_dir(path, dir, tb_conversation_id_client(tb_str(log_name)));
    const size_t len = strlen(path);
    if (tb_str_is(name, TB_DEFAULT_CONVERSATION))
        snprintf(path + len, PATH_MAX - len, "/" TB_DEFAULT_LOG);
    else if (tb_str_is(name, TB_DEFAULT_CONVERSATION TB_ROUTER_SUFFIX))
        snprintf(path + len, PATH_MAX - len, "/router.ndjson");
    else
        snprintf(path + len, PATH_MAX - len, "/" TB_CONVERSATIONS_DIR "/%.*s.ndjson", TB_FMT(name));
}

bool tb_log_name_of_file(char name[TB_LOG_NAME_SIZE], tb_str_t client, bool is_in_conversations,
                         tb_str_t file) {
    if (!tb_str_take_end(&file, ".ndjson"))
        return false;
    const bool is_router =
        is_in_conversations ? tb_str_take_end(&file, TB_ROUTER_SUFFIX) : tb_str_is(file, "router");
    if (is_in_conversations
            ? !tb_conversation_name_valid(file) || tb_str_is(file, TB_DEFAULT_CONVERSATION)
            : !is_router && !tb_str_is(file, "conversation"))
        return false;
    char id[TB_CONVERSATION_SIZE];
    tb_conversation_id(id, client, is_in_conversations ? file : TB_STR(TB_DEFAULT_CONVERSATION));
    snprintf(name, TB_LOG_NAME_SIZE, "%s%s", id, is_router ? TB_ROUTER_SUFFIX : "");
    return true;
}
