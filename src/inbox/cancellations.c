#include "inbox/cancellations.h"

#include <stdlib.h>

#define IDS_KEPT 256

typedef struct {
    tb_id_t id;
    char client[TB_CLIENT_NAME_SIZE];
} cancelled_message_t;

struct tb_cancellations {
    tb_host_t *host;
    tb_turns_t *turns;
    tb_list_t list;
    cancelled_message_t latest[IDS_KEPT];
    size_t message_count; /* Of all that were cancelled. */
};

typedef struct {
    tb_link_t link;
    tb_host_t *host;
    char conversation[TB_CONVERSATION_SIZE];
    bool covers_conversation, was_running;
    tb_ms_t grace_end; /* TB_NEVER once its own turn is open. */
    tb_agent_t agent;
    tb_cancel_waiter_t *waiter;
} cancellation_t;

#define CANCELLATION_OF(each) TB_OWNER(each, cancellation_t, link)

void tb_cancel_waiter_leave(tb_cancel_waiter_t *waiter) {
    if (waiter->place)
        *waiter->place = NULL;
    waiter->place = NULL;
}

static void forget(cancellation_t *cancellation) {
    if (cancellation->waiter)
        tb_cancel_waiter_leave(cancellation->waiter);
    tb_list_remove(&cancellation->link);
    free(cancellation);
}

/* ---- Our own turn ---- */

static void end(tb_agent_t *agent, bool is_logged, const char *failure) {
    cancellation_t *cancellation = TB_OWNER(agent, cancellation_t, agent);
    tb_cancel_waiter_t *waiter = cancellation->waiter;
    const bool was_running = cancellation->was_running || is_logged;
    if (is_logged)
        tb_log(TB_INFO, "conversation \"%s\": a task was cancelled", cancellation->conversation);
    tb_host_wake_soon(cancellation->host); /* A message may be waiting for the conversation. */
    forget(cancellation);
    if (waiter)
        waiter->done(waiter, was_running, failure);
}

static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    (void)status;
    end(agent, false, cause);
}

static void on_ended(tb_agent_t *agent, const tb_event_t *event) {
    if (event->type == TB_EVENT_COMPLETE || event->error.code == TB_CANCELLED_CODE) {
        end(agent, event->type == TB_EVENT_ERROR, NULL);
        return;
    }
    tb_err_t failure;
    tb_err_set(&failure, "%.*s", TB_FMT(event->error.message));
    end(agent, false, failure.text);
}

/* A waiter may add a cancellation, so the search starts anew after each. */
void tb_cancellations_tick(tb_cancellations_t *all) {
    for (tb_link_t *link = tb_list_first(&all->list); link;) {
        cancellation_t *cancellation = CANCELLATION_OF(link);
        if (tb_host_now(all->host) < cancellation->grace_end) {
            tb_host_wake_by(all->host, cancellation->grace_end);
            link = tb_list_next(&all->list, link);
            continue;
        }
        cancellation->grace_end = TB_NEVER;
        tb_turn_open_cancel(all->turns, tb_str(cancellation->conversation),
                            cancellation->was_running, &cancellation->agent);
        tb_turns_release_drain(all->turns);
        link = tb_list_first(&all->list);
    }
}

/* ---- Adding and asking ---- */

void tb_cancellations_remember(tb_cancellations_t *all, tb_str_t client,
                               const tb_id_t *message_id) {
    cancelled_message_t *message = &all->latest[all->message_count++ % IDS_KEPT];
    message->id = *message_id;
    tb_str_copy(message->client, sizeof message->client, client);
}

void tb_cancellations_add(tb_cancellations_t *all, const tb_cancellation_spec_t *spec) {
    cancellation_t *cancellation = tb_alloc(sizeof *cancellation);
    *cancellation = (cancellation_t){
        .host = all->host,
        .covers_conversation = !spec->message_id,
        .was_running = spec->was_running,
        .grace_end = tb_host_deadline_in(all->host, spec->awaits_agent ? TB_CANCEL_GRACE : 0),
        .agent = {.refuse = on_refused, .event = on_ended},
        .waiter = spec->waiter};
    tb_str_copy(cancellation->conversation, TB_CONVERSATION_SIZE, tb_str(spec->conversation));
    if (spec->waiter)
        spec->waiter->place = &cancellation->waiter;
    if (spec->message_id)
        tb_cancellations_remember(all, tb_conversation_id_client(tb_str(spec->conversation)),
                                  spec->message_id);
    tb_list_append(&all->list, &cancellation->link);
    tb_turns_hold_drain(all->turns);
}

bool tb_cancellations_hold(const tb_cancellations_t *all, const char *conversation) {
    TB_LIST_EACH (link, &all->list)
        if (strcmp(CANCELLATION_OF(link)->conversation, conversation) == 0)
            return true;
    return false;
}

bool tb_cancellations_cover(const tb_cancellations_t *all, const char *conversation,
                            tb_str_t reply_to) {
    TB_LIST_EACH (link, &all->list) {
        const cancellation_t *cancellation = CANCELLATION_OF(link);
        if (cancellation->was_running && strcmp(cancellation->conversation, conversation) == 0 &&
            (reply_to.len == 0 || cancellation->covers_conversation))
            return true;
    }
    const tb_str_t client = tb_conversation_id_client(tb_str(conversation));
    for (size_t i = 0; reply_to.len > 0 && i < all->message_count && i < IDS_KEPT; i++)
        if (tb_str_is(reply_to, all->latest[i].id.hex) && tb_str_is(client, all->latest[i].client))
            return true;
    return false;
}

void tb_cancellations_note_finish(tb_cancellations_t *all, const char *conversation) {
    TB_LIST_EACH (link, &all->list) {
        cancellation_t *cancellation = CANCELLATION_OF(link);
        if (cancellation->grace_end != TB_NEVER &&
            strcmp(cancellation->conversation, conversation) == 0)
            cancellation->grace_end = tb_host_deadline_in(all->host, 0);
    }
}

tb_cancellations_t *tb_cancellations_new(tb_host_t *host, tb_turns_t *turns) {
    tb_cancellations_t *all = tb_alloc(sizeof *all);
    all->host = host;
    all->turns = turns;
    tb_list_init(&all->list);
    return all;
}

void tb_cancellations_free(tb_cancellations_t *all) {
    TB_LIST_EACH (link, &all->list)
        forget(CANCELLATION_OF(link));
    free(all);
}
