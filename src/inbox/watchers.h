/* Those who follow the agent's text, whatever the task. Like a message's owner, a watcher hears
 * nothing of tool calls or of the router. */
#pragma once

#include "core/list.h"
#include "history/message.h"

/* Part of the front end's own object. No callback may add or remove a watcher. */
typedef struct tb_watcher tb_watcher_t;
struct tb_watcher {
    void (*text)(tb_watcher_t *watcher, tb_str_t text);
    /* `error` is NULL for a task that is done. */
    void (*task_ended)(tb_watcher_t *watcher, const tb_turn_error_t *error);
    tb_link_t link; /* tb_list_remove ends the watch. */
};

static inline void tb_watchers_text(const tb_list_t *watchers, tb_str_t text) {
    TB_LIST_EACH (link, watchers)
        TB_OWNER(link, tb_watcher_t, link)->text(TB_OWNER(link, tb_watcher_t, link), text);
}

static inline void tb_watchers_task_ended(const tb_list_t *watchers, const tb_turn_error_t *error) {
    TB_LIST_EACH (link, watchers)
        TB_OWNER(link, tb_watcher_t, link)->task_ended(TB_OWNER(link, tb_watcher_t, link), error);
}
