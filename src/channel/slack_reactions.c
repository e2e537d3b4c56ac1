/* The emoji reaction that shows that the agent is working on a message.
 *
 * A message has one call at a time, because otherwise a removal could overtake the addition. Only a
 * few messages have one at once, oldest first. A reaction that is no longer wanted when its turn
 * comes is never added, so a slow API builds no backlog. */
#include "channel/slack.h"
#include "core/loop.h"

#define REACTION "eyes"
#define CALLS_MAX 8
#define TRIES_MAX 4
#define RETRY_DELAY TB_SECOND

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* This struct is allocated from the pool too. */
    tb_str_t channel, ts;
    bool is_wanted, is_shown, is_calling;
    unsigned tries;
} reaction_t;

static struct reactions {
    const tb_bot_t *bot;
    tb_list_t reactions;
    unsigned calls;
    bool may_react;
    tb_ms_t paused_until;
    tb_timer_t *pause_timer;
} state;

static void free_reaction(reaction_t *reaction) {
    tb_list_remove(&reaction->link);
    tb_pool_free(reaction->pool);
}

static void pause_calls(tb_ms_t wait) {
    if (tb_clock_now() + wait > state.paused_until)
        state.paused_until = tb_clock_now() + wait;
}

static void sync_all(void *unused);

static void on_reacted(void *ctx, const tb_rest_reply_t *reply) {
    reaction_t *reaction = ctx;
    reaction->is_calling = false;
    state.calls--;
    const tb_slack_outcome_t outcome = tb_slack_outcome(reply, "bot-token", &(tb_err_t){0});
    if (outcome == TB_SLACK_TOKEN_REFUSED)
        state.may_react = false;
    if (state.may_react && tb_slack_is_error(reply, "missing_scope")) {
        tb_log(
            TB_INFO,
            "the app lacks the scope reactions:write, so nothing shows that the agent is working");
        state.may_react = false;
    }
    if (outcome == TB_SLACK_RETRY && reply->retry_after > 0) {
        reaction->is_shown = !reaction->is_shown;
        pause_calls(tb_slack_retry_after(reply));
    } else if (outcome != TB_SLACK_OK && outcome != TB_SLACK_REJECTED && !reaction->is_shown &&
               ++reaction->tries < TRIES_MAX) {
        /* A failed removal is retried, because the reaction would otherwise stay forever. */
        reaction->is_shown = true;
        pause_calls(RETRY_DELAY);
    }
    sync_all(NULL);
}

static void toggle(reaction_t *reaction) {
    reaction->is_shown = !reaction->is_shown;
    reaction->is_calling = true;
    state.calls++;
    tb_buf_t body = {0};
    TB_JSON_DOCUMENT (&body) {
        tb_json_add_cstring(&body, "name", REACTION);
        tb_json_add_string(&body, "channel", reaction->channel);
        tb_json_add_string(&body, "timestamp", reaction->ts);
    }
    tb_slack_call(
        (tb_rest_call_t){.path = reaction->is_shown ? "/reactions.add" : "/reactions.remove",
                         .token = state.bot->token,
                         .body = &body,
                         .done = on_reacted,
                         .ctx = reaction});
}

static void sync_all(void *unused) {
    (void)unused;
    const tb_ms_t pause = state.paused_until - tb_clock_now();
    if (pause > 0)
        tb_timer_set(state.pause_timer, pause);
    TB_LIST_EACH (link, &state.reactions) {
        reaction_t *reaction = TB_OWNER(link, reaction_t, link);
        if (reaction->is_calling)
            continue;
        const bool is_settled = reaction->is_wanted == reaction->is_shown || !state.may_react;
        if (is_settled && !reaction->is_wanted)
            free_reaction(reaction);
        else if (!is_settled && pause <= 0 && state.calls < CALLS_MAX)
            toggle(reaction);
    }
}

void tb_slack_show_work(tb_message_ref_t ref, bool is_working) {
    const tb_str_t channel = tb_slack_take_channel(&ref.chat);
    reaction_t *reaction = NULL;
    TB_LIST_EACH (link, &state.reactions)
        if (tb_str_eq(TB_OWNER(link, reaction_t, link)->ts, ref.message_id) &&
            tb_str_eq(TB_OWNER(link, reaction_t, link)->channel, channel))
            reaction = TB_OWNER(link, reaction_t, link);
    if (!reaction) {
        tb_pool_t *pool = tb_pool_new();
        reaction = TB_NEW(pool, reaction_t, 1);
        *reaction = (reaction_t){.pool = pool,
                                 .channel = tb_pool_copy(pool, channel),
                                 .ts = tb_pool_copy(pool, ref.message_id),
                                 .is_shown = !is_working};
        tb_list_append(&state.reactions, &reaction->link);
    }
    reaction->is_wanted = is_working;
    sync_all(NULL);
}

void tb_slack_reactions_start(const tb_bot_t *bot) {
    state = (struct reactions){
        .bot = bot, .may_react = true, .pause_timer = tb_timer_new(sync_all, NULL)};
    tb_list_init(&state.reactions);
}

void tb_slack_reactions_stop(void) {
    TB_LIST_EACH (link, &state.reactions)
        free_reaction(TB_OWNER(link, reaction_t, link));
    tb_timer_free(state.pause_timer);
}
