#include "engine/erasures.h"

#include "turn/erasing.h"

#include <stdlib.h>

#define CHECK_INTERVAL 10 /* Milliseconds between two looks at what an erasure waits for. */

struct tb_erasures {
    tb_erasures_deps_t deps;
    tb_list_t waiting;
};

typedef struct {
    tb_link_t link;
    tb_erasing_t erasing;
    tb_erasure_kind_t kind;
    uint64_t tag;
    uint64_t inbox_mark;
    bool is_joined, has_reported;
} erasure_t;

static void forget(erasure_t *erasure) {
    tb_list_remove(&erasure->erasing.link);
    tb_list_remove(&erasure->link);
    free(erasure);
}

static bool is_in_use(const tb_erasures_deps_t *deps, const char *conversation) {
    return tb_turns_in_conversation(deps->turns, conversation) > 0 ||
           tb_inbox_uses(deps->inbox, conversation) ||
           tb_channels_have_replies_of(deps->channels, conversation);
}

static erasure_t *begin(tb_erasures_t *erasures, const char *conversation, uint64_t tag) {
    const tb_erasures_deps_t *deps = &erasures->deps;
    erasure_t *erasure = tb_alloc(sizeof *erasure);
    erasure->tag = tag;
    erasure->kind = is_in_use(deps, conversation) ? TB_ERASE_IN_USE : TB_ERASE_IF_KNOWN;
    tb_str_copy(erasure->erasing.conversation, TB_CONVERSATION_SIZE, tb_str(conversation));
    tb_list_append(&erasures->waiting, &erasure->link);
    tb_turns_begin_erasing(deps->turns, &erasure->erasing);
    tb_channels_drop_replies_of(deps->channels, conversation);
    tb_inbox_end_erased_tasks(deps->inbox, conversation);
    erasure->inbox_mark = tb_channels_mark(deps->channels);
    tb_host_wake_soon(deps->host);
    return erasure;
}

bool tb_erasures_add(tb_erasures_t *erasures, const char *conversation, uint64_t tag,
                     tb_err_t *err) {
    const tb_erasures_deps_t *deps = &erasures->deps;
    if (tb_conf_has_database(tb_host_conf(deps->host)))
        return tb_fail(err, "the history is in a database; give the command the instance's own "
                            "configuration file");
    if (tb_turns_are_draining(deps->turns))
        return tb_fail(err, "the instance is stopping; run this again once it has stopped");
    if (!tb_channels_are_restored(deps->channels))
        return tb_fail(err, "the instance has not read its inbox yet; run this again");
    begin(erasures, conversation, tag);
    return true;
}

void tb_erasures_join(tb_erasures_t *erasures, const char *conversation, uint64_t tag) {
    begin(erasures, conversation, tag)->is_joined = true;
}

void tb_erasures_leave(tb_erasures_t *erasures, uint64_t tag) {
    TB_LIST_EACH (link, &erasures->waiting) {
        erasure_t *erasure = TB_OWNER(link, erasure_t, link);
        if (erasure->is_joined && (tag == 0 || erasure->tag == tag))
            forget(erasure);
    }
}

/* A cancellation ends in a turn of our own, which must be refused and not begin a new log. */
static bool is_ready(const tb_erasures_deps_t *deps, const erasure_t *erasure) {
    const char *conversation = erasure->erasing.conversation;
    return tb_turns_in_conversation(deps->turns, conversation) == 0 &&
           !tb_inbox_is_cancelling(deps->inbox, conversation) &&
           tb_channels_have_synced(deps->channels, erasure->inbox_mark);
}

void tb_erasures_tick(tb_erasures_t *erasures) {
    const tb_erasures_deps_t *deps = &erasures->deps;
    TB_LIST_EACH (link, &erasures->waiting) {
        erasure_t *erasure = TB_OWNER(link, erasure_t, link);
        if (erasure->has_reported)
            continue;
        if (!is_ready(deps, erasure)) {
            tb_host_deadline_in(deps->host, CHECK_INTERVAL);
            continue;
        }
        tb_erasure_target_t target;
        memcpy(target.id, erasure->erasing.conversation, sizeof target.id);
        tb_conversation_cache_forget(deps->conversations, target.id);
        if (erasure->is_joined) {
            erasure->has_reported = true;
            deps->report_ready(erasure->tag, erasure->kind == TB_ERASE_IN_USE);
        } else {
            deps->erase_logs(erasure->tag, erasure->kind, &target, 1);
            forget(erasure);
        }
    }
}

void tb_erasures_add_idle(tb_erasures_t *erasures, const tb_erasure_target_t *idle, size_t count) {
    const tb_erasures_deps_t *deps = &erasures->deps;
    if (tb_turns_are_draining(deps->turns) || !tb_channels_are_restored(deps->channels))
        return;
    tb_erasure_target_t *unused = tb_alloc(count * sizeof *unused);
    size_t unused_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (is_in_use(deps, idle[i].id) || tb_turns_are_erasing(deps->turns, idle[i].id))
            continue;
        tb_conversation_cache_forget(deps->conversations, idle[i].id);
        unused[unused_count++] = idle[i];
    }
    if (unused_count > 0)
        deps->erase_logs(0, TB_ERASE_IF_IDLE, unused, unused_count);
    free(unused);
}

tb_erasures_t *tb_erasures_new(const tb_erasures_deps_t *deps) {
    tb_erasures_t *erasures = tb_alloc(sizeof *erasures);
    erasures->deps = *deps;
    tb_list_init(&erasures->waiting);
    return erasures;
}

void tb_erasures_free(tb_erasures_t *erasures) {
    TB_LIST_EACH (link, &erasures->waiting)
        forget(TB_OWNER(link, erasure_t, link));
    free(erasures);
}
