#include "store/history_walk.h"

#include <errno.h>
#include <stdio.h>

static void close_listing(DIR **listing) {
    if (*listing)
        closedir(*listing);
    *listing = NULL;
}

static tb_walk_step_t open_listing(const tb_history_walk_t *walk, DIR **listing) {
    *listing = opendir(walk->path);
    return *listing || errno == ENOENT || errno == ENOTDIR ? TB_WALK_MOVED : TB_WALK_UNREADABLE;
}

static tb_walk_step_t enter(tb_history_walk_t *walk, const char *dir, bool is_in_conversations) {
    tb_client_dir(walk->path, dir, tb_client_or_default(tb_str(walk->client)));
    const size_t len = strlen(walk->path);
    if (is_in_conversations)
        snprintf(walk->path + len, sizeof walk->path - len, "/" TB_CONVERSATIONS_DIR);
    walk->has_begun = true;
    walk->is_in_conversations = is_in_conversations;
    return open_listing(walk, &walk->listing);
}

static tb_walk_step_t enter_next_client(tb_history_walk_t *walk, const char *dir) {
    if (!walk->has_opened_clients) {
        walk->has_opened_clients = true;
        snprintf(walk->path, sizeof walk->path, "%s/" TB_CLIENTS_DIR, dir);
        return open_listing(walk, &walk->clients);
    }
    for (const struct dirent *entry; walk->clients && (entry = readdir(walk->clients));) {
        const tb_str_t name = tb_str(entry->d_name);
        if (tb_client_name_valid(name) && !tb_str_is(name, TB_DEFAULT_CLIENT)) {
            tb_str_copy(walk->client, sizeof walk->client, name);
            return enter(walk, dir, false);
        }
    }
    close_listing(&walk->clients);
    return TB_WALK_END;
}

tb_walk_step_t tb_history_walk_step(tb_history_walk_t *walk, const char *dir, const char **name) {
    const struct dirent *entry = walk->listing ? readdir(walk->listing) : NULL;
    if (entry) {
        *name = entry->d_name;
        return TB_WALK_ENTRY;
    }
    close_listing(&walk->listing);
    return walk->is_in_conversations ? enter_next_client(walk, dir)
                                     : enter(walk, dir, walk->has_begun);
}

bool tb_history_walk_conversation(const tb_history_walk_t *walk, const char *entry,
                                  char id[TB_CONVERSATION_SIZE]) {
    tb_str_t name = tb_str(entry);
    if (!walk->is_in_conversations && tb_str_is(name, TB_DEFAULT_LOG))
        name = TB_STR(TB_DEFAULT_CONVERSATION);
    else if (!walk->is_in_conversations || !tb_str_take_end(&name, ".ndjson") ||
             !tb_conversation_name_valid(name) || tb_str_is(name, TB_DEFAULT_CONVERSATION))
        return false;
    tb_conversation_id(id, tb_str(walk->client), name);
    return true;
}

void tb_history_walk_clear(tb_history_walk_t *walk) {
    close_listing(&walk->listing);
    close_listing(&walk->clients);
    *walk = (tb_history_walk_t){0};
}
