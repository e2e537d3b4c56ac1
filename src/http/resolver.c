#include "http/resolver.h"

#include "core/loop.h"
#include "history/layout.h"
#include "history/limits.h"
#include "http/error.h"
#include "http/room.h"
#include "store/lookup.h"
#include "turn/erasing.h"
#include "turn/relayed.h"

#include <stdlib.h>

/* Each may have to be read from the disk. */
#define OTHER_CONVERSATIONS_MAX 4

struct tb_resolver {
    tb_turns_t *turns;
    tb_pool_t *pool;
    tb_memory_share_t share;
    tb_references_t references;
    size_t found_bytes, lookups;
    uint64_t erasures_before;
    tb_str_t client;
    char searched[TB_CONVERSATION_SIZE], found_in[TB_CONVERSATION_SIZE];
    tb_recall_t recall;
    tb_lookup_t *lookup;
    tb_timer_t *next_step; /* Takes us out of the engine's callbacks. */
    tb_api_error_t error;  /* Its status is 0 while all is well. */
    tb_resolved_t *resolved;
    void *ctx;
};

static bool add_found(tb_resolver_t *resolver, const tb_reference_t *reference) {
    if (!resolver->found_in[0])
        memcpy(resolver->found_in, resolver->searched, sizeof resolver->found_in);
    for (size_t i = 0; i < reference->item_count; i++)
        resolver->found_bytes += reference->items[i].len;
    return resolver->found_bytes <= TB_REQUEST_MAX ||
           tb_http_fail(&resolver->error, 413,
                        "with its references filled in, the request is larger than the limit of "
                        "%zu MiB; start a new conversation",
                        TB_REQUEST_MAX / TB_MIB);
}

static void on_loaded(tb_recall_t *recall, const tb_relayed_history_t *history) {
    tb_resolver_t *resolver = TB_OWNER(recall, tb_resolver_t, recall);
    recall->needs_whole_log = false;
    for (size_t i = 0; i < resolver->references.count; i++) {
        tb_reference_t *reference = &resolver->references.items[i];
        if (reference->is_found)
            continue;
        reference->is_found =
            tb_relayed_recall(history, resolver->pool, reference->id, reference->is_response,
                              &reference->items, &reference->item_count);
        if (reference->is_found && !add_found(resolver, reference))
            break;
        recall->needs_whole_log |= !reference->is_found && tb_relayed_history_is_partial(history);
    }
    tb_timer_set(resolver->next_step, 0);
}

static void on_refused(tb_recall_t *recall, tb_status_t status, const char *cause) {
    tb_resolver_t *resolver = TB_OWNER(recall, tb_resolver_t, recall);
    resolver->error = tb_http_error_of_refusal(status, cause);
    tb_timer_set(resolver->next_step, 0);
}

static void search(tb_resolver_t *resolver, const char *conversation) {
    tb_str_copy(resolver->searched, sizeof resolver->searched, tb_str(conversation));
    tb_recall_start(resolver->turns, resolver->searched, &resolver->recall);
}

/* What has been found may be of a conversation that was erased meanwhile. */
static void finish(tb_resolver_t *resolver) {
    const bool is_outdated = resolver->found_in[0] &&
                             tb_turns_erasure_count(resolver->turns) != resolver->erasures_before;
    if (is_outdated)
        tb_http_fail(&resolver->error, 503,
                     "a conversation was erased while this request's references were filled in; "
                     "send it again");
    resolver->resolved(resolver->ctx, is_outdated ? &resolver->error : NULL);
}

static void on_looked_up(void *arg, const char *conversation) {
    tb_resolver_t *resolver = arg;
    resolver->lookup = NULL;
    if (!conversation) {
        resolver->error = tb_http_error_of_lookup();
        resolver->resolved(resolver->ctx, &resolver->error);
    } else if (!conversation[0]) {
        finish(resolver);
    } else {
        search(resolver, conversation);
    }
}

static void take_next_step(void *arg) {
    tb_resolver_t *resolver = arg;
    if (resolver->error.status ||
        !tb_http_room_take(&resolver->share, tb_pool_size(resolver->pool), &resolver->error)) {
        resolver->resolved(resolver->ctx, &resolver->error);
        return;
    }
    if (resolver->recall.needs_whole_log) {
        tb_recall_start(resolver->turns, resolver->searched, &resolver->recall);
        return;
    }
    tb_answer_key_t keys[TB_ANSWER_KEYS_MAX];
    size_t count = 0;
    for (size_t i = 0; i < resolver->references.count && count < TB_ANSWER_KEYS_MAX; i++)
        if (!resolver->references.items[i].is_found)
            keys[count++] = tb_answer_key_of_id(resolver->references.items[i].id);
    if (count == 0 || resolver->lookups++ == OTHER_CONVERSATIONS_MAX)
        finish(resolver);
    else
        resolver->lookup = tb_lookup_start(resolver->client, keys, count, on_looked_up, resolver);
}

tb_resolver_t *tb_resolver_start(tb_turns_t *turns, const tb_references_t *references,
                                 tb_str_t client, const char *conversation, tb_resolved_t *resolved,
                                 void *ctx) {
    tb_resolver_t *resolver = tb_alloc(sizeof *resolver);
    tb_pool_t *pool = tb_pool_new();
    *resolver = (tb_resolver_t){
        .turns = turns,
        .pool = pool,
        .erasures_before = tb_turns_erasure_count(turns),
        .client = tb_pool_copy(pool, client),
        .share.use = TB_MEMORY_REQUESTS,
        .references = {TB_NEW(pool, tb_reference_t, references->count), references->count},
        .recall = {.loaded = on_loaded, .refuse = on_refused},
        .next_step = tb_timer_new(take_next_step, resolver),
        .resolved = resolved,
        .ctx = ctx,
    };
    for (size_t i = 0; i < references->count; i++) {
        resolver->references.items[i] = references->items[i];
        resolver->references.items[i].id = tb_pool_copy(pool, references->items[i].id);
    }
    tb_memory_set_client(&resolver->share, client);
    tb_memory_set(&resolver->share, tb_pool_size(pool));
    if (conversation[0])
        search(resolver, conversation);
    else
        tb_timer_set(resolver->next_step, 0);
    return resolver;
}

const tb_references_t *tb_resolver_references(const tb_resolver_t *resolver) {
    return &resolver->references;
}

const char *tb_resolver_conversation(const tb_resolver_t *resolver) {
    return resolver->found_in;
}

void tb_resolver_free(tb_resolver_t *resolver) {
    if (!resolver)
        return;
    tb_recall_cancel(&resolver->recall);
    tb_lookup_cancel(resolver->lookup);
    tb_timer_free(resolver->next_step);
    tb_memory_set(&resolver->share, 0);
    tb_pool_free(resolver->pool);
    free(resolver);
}
