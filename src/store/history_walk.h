/* Goes through the files of a history directory, those of every client, one step at a time. */
#pragma once

#include "history/layout.h"

#include <dirent.h>

/* Starts as {0}. */
typedef struct {
    char client[TB_CLIENT_NAME_SIZE]; /* Whose files these are. Empty means "default". */
    bool is_in_conversations;         /* Otherwise in the client's own directory. */
    DIR *listing;                     /* Of the present directory. */
    char path[PATH_MAX];              /* Likewise. */
    DIR *clients;
    bool has_begun, has_opened_clients;
} tb_history_walk_t;

typedef enum {
    TB_WALK_ENTRY,      /* Of `listing`. It may be anything, not only a file. */
    TB_WALK_MOVED,      /* To another directory. */
    TB_WALK_UNREADABLE, /* `path` exists but cannot be listed; errno says why. The walk goes on. */
    TB_WALK_END,
} tb_walk_step_t;

/* For an entry, sets `name`, which lasts until the next step. */
tb_walk_step_t tb_history_walk_step(tb_history_walk_t *walk, const char *dir, const char **name);
/* Whether `entry` is a conversation's main log. If so, fills `id`. */
bool tb_history_walk_conversation(const tb_history_walk_t *walk, const char *entry,
                                  char id[TB_CONVERSATION_SIZE]);
void tb_history_walk_clear(tb_history_walk_t *walk); /* It can then start again. */
