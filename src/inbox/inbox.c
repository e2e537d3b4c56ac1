#include "inbox/inbox.h"

#include "history/limits.h"
#include "turn/state.h"

#define LETTER_OF(each) TB_OWNER(each, tb_inbox_message_t, link)

void tb_inbox_poke(tb_engine_t *engine) {
    if (tb_list_first(&engine->inbox.letters))
        tb_engine_wake_by(engine, engine->host->now());
}

static void await_turn(tb_engine_t *engine, tb_inbox_message_t *letter, tb_ms_t wait) {
    letter->deadline = engine->host->now() + wait;
    tb_engine_wake_by(engine, letter->deadline);
}

static tb_subscriber_t *subscriber_of(const tb_engine_t *engine) {
    tb_link_t *first = tb_list_first(&engine->inbox.subscribers);
    return first ? TB_OWNER(first, tb_subscriber_t, link) : NULL;
}

static const char *conversation_with(const tb_inbox_message_t *letter,
                                     const tb_subscriber_t *recipient) {
    return recipient->keeps_chats_apart && letter->own_conversation[0] ? letter->own_conversation
                                                                       : TB_DEFAULT_CONVERSATION;
}

const char *tb_inbox_message_conversation(const tb_inbox_message_t *letter) {
    return conversation_with(letter, letter->recipient);
}

/* ---- Delivering ---- */

static bool is_free(tb_engine_t *engine, const tb_subscriber_t *recipient,
                    const char *conversation) {
    const tb_conversation_t *lane = tb_map_get(&engine->lanes, conversation);
    const bool loops = lane && lane->looping_for && lane->looping_for == recipient->number &&
                       engine->host->now() < lane->looping_until;
    if (loops)
        tb_engine_wake_by(engine, lane->looping_until);
    return !recipient->is_busy && !loops && (!lane || lane->turn_count == 0);
}

static void deliver(tb_engine_t *engine, tb_inbox_message_t *letter, tb_subscriber_t *recipient) {
    letter->recipient = recipient;
    letter->setback_code = 0;
    await_turn(engine, letter, engine->conf->inbox.timeout);
    recipient->deliver(recipient, letter);
    letter->handlers->delivered(letter);
}

/* True if `asked`, which may be NULL, is delivered or held up only by being incomplete. */
static bool deliver_all(tb_engine_t *engine, const tb_inbox_message_t *asked) {
    if (engine->draining || engine->is_starting)
        return false;
    tb_map_t taken = {0}; /* The conversations in which an earlier letter has the word. */
    size_t under_way = 0;
    TB_LIST_EACH (link, &engine->inbox.letters) {
        if (LETTER_OF(link)->recipient) {
            tb_map_add(&taken, (char *)tb_inbox_message_conversation(LETTER_OF(link)));
            under_way++;
        }
    }
    bool is_next = false;
    TB_LIST_EACH (link, &engine->inbox.letters) {
        tb_inbox_message_t *letter = LETTER_OF(link);
        tb_subscriber_t *recipient =
            subscriber_of(engine) ? subscriber_of(engine) : letter->stand_in;
        if (letter->recipient || letter->is_parked || !recipient || under_way == TB_TASKS_MAX)
            continue;
        const char *conversation = conversation_with(letter, recipient);
        if (tb_map_get(&taken, conversation))
            continue;
        tb_map_add(&taken, (char *)conversation);
        if (!is_free(engine, recipient, conversation))
            continue;
        is_next = is_next || letter == asked;
        under_way += !letter->is_incomplete;
        if (!letter->is_incomplete)
            deliver(engine, letter, recipient);
    }
    tb_map_clear(&taken);
    return is_next;
}

bool tb_inbox_has_room(const tb_engine_t *engine, size_t size, tb_err_t *err) {
    return (engine->inbox.count < TB_INBOX_MESSAGES_MAX &&
            engine->inbox.size + size <= TB_INBOX_BYTES_MAX) ||
           tb_fail(err,
                   "the inbox is full, at its limit of %d messages or %zu MiB; try again later",
                   TB_INBOX_MESSAGES_MAX, TB_INBOX_BYTES_MAX / TB_MIB);
}

bool tb_inbox_post(tb_engine_t *engine, tb_inbox_message_t *letter) {
    if (!letter->link.next) {
        tb_list_append(&engine->inbox.letters, &letter->link);
        engine->inbox.count++;
        engine->inbox.size += letter->size;
    }
    return !letter->is_parked && deliver_all(engine, letter);
}

/* A turn that names a letter is that letter's for as long as it is in the inbox. */
static void release_turns(tb_engine_t *engine, tb_inbox_message_t *letter) {
    TB_LIST_EACH (link, &engine->turns) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, open);
        if (turn->letter == letter &&
            !(letter->link.next && turn->intake.start->start.reply_to.len > 0)) {
            turn->letter = NULL;
            letter->open_turns--;
        }
    }
}

void tb_inbox_put_back(tb_engine_t *engine, tb_inbox_message_t *letter) {
    if (letter->open_turns > 0)
        release_turns(engine, letter);
    letter->recipient = NULL;
    letter->has_had_turn = letter->has_had_model = false;
    letter->setback_code = 0;
    tb_inbox_poke(engine);
}

void tb_inbox_withdraw(tb_engine_t *engine, tb_inbox_message_t *letter) {
    if (!letter->link.next)
        return;
    tb_list_remove(&letter->link);
    engine->inbox.count--;
    engine->inbox.size -= letter->size;
    tb_inbox_put_back(engine, letter);
}

/* ---- Subscribers ---- */

static void abandon(tb_inbox_message_t *letter, const char *cause) {
    letter->handlers->ended(letter, TB_TASK_ABANDONED,
                            &(tb_turn_error_t){503, .message = tb_str(cause)});
}

void tb_inbox_subscribe(tb_engine_t *engine, tb_subscriber_t *subscriber) {
    subscriber->number = ++engine->inbox.subscriptions;
    tb_list_append(&engine->inbox.subscribers, &subscriber->link);
    tb_inbox_poke(engine);
}

void tb_inbox_unsubscribe(tb_engine_t *engine, tb_subscriber_t *subscriber) {
    tb_list_remove(&subscriber->link);
    TB_LIST_EACH (link, &engine->inbox.letters)
        if (LETTER_OF(link)->recipient == subscriber)
            abandon(LETTER_OF(link), "agent disconnected");
    tb_inbox_poke(engine);
}

/* ---- Exchanges ---- */

/* A turn that names a message belongs to no other, even if that one is over. It need not have
 * been delivered yet, since the agent may have had it before a restart. */
tb_inbox_message_t *tb_inbox_letter_for(const tb_engine_t *engine, const tb_request_t *request) {
    const tb_str_t conversation =
        request->conversation.len ? request->conversation : TB_STR(TB_DEFAULT_CONVERSATION);
    TB_LIST_EACH (link, &engine->inbox.letters) {
        tb_inbox_message_t *letter = LETTER_OF(link);
        if (request->reply_to.len
                ? tb_str_is(request->reply_to, letter->id.hex)
                : letter->recipient &&
                      tb_str_is(conversation, tb_inbox_message_conversation(letter)))
            return letter;
    }
    return NULL;
}

static bool routes(const tb_turn_t *turn) {
    return tb_turn_routes(turn->intake.start) && !turn->intake.start->start.finish;
}

void tb_inbox_turn_opened(tb_turn_t *turn, tb_inbox_message_t *letter) {
    turn->letter = letter;
    turn->follows_delivery = !letter->has_had_turn && !letter->is_repeat;
    letter->has_had_turn = true;
    letter->has_had_model = letter->has_had_model || !routes(turn);
    letter->open_turns++;
    letter->setback_code = 0;
}

static void set_back(tb_engine_t *engine, tb_inbox_message_t *letter, tb_turn_error_t fault) {
    letter->setback_code = fault.code;
    letter->setback_kind = fault.kind;
    tb_err_set(&letter->setback, "%.*s", TB_FMT(fault.message));
    await_turn(engine, letter, TB_RETRY_GRACE);
}

static tb_turn_error_t fault_of(tb_status_t status, const char *cause) {
    const int32_t code = status == TB_STATUS_UNAVAILABLE ? 503
                         : status == TB_STATUS_DAMAGED   ? 500
                                                         : 400;
    const bool needs_operator = status == TB_STATUS_UNKNOWN || status == TB_STATUS_DAMAGED;
    return (tb_turn_error_t){code, needs_operator ? TB_ERROR_CONFIG : TB_ERROR_OTHER,
                             .message = tb_str(cause)};
}

/* An agent whose turn was refused may well give its loop up. Accepts NULL. */
static void expect_retry(tb_conversation_t *lane) {
    if (lane)
        lane->looping_until = lane->engine->host->now() + TB_RETRY_GRACE;
}

void tb_inbox_refused(tb_engine_t *engine, const tb_request_t *request, tb_status_t status,
                      const char *cause) {
    tb_inbox_message_t *letter = tb_inbox_letter_for(engine, request);
    if (letter)
        set_back(engine, letter, fault_of(status, cause));
    char name[TB_CONVERSATION_SIZE];
    tb_str_copy(name, sizeof name, request->conversation);
    expect_retry(tb_map_get(&engine->lanes, name[0] ? name : TB_DEFAULT_CONVERSATION));
    tb_inbox_poke(engine);
}

static void take_ending(tb_turn_t *turn, tb_inbox_message_t *letter, const tb_event_t *event,
                        const tb_record_t *answer) {
    tb_engine_t *engine = turn->lane->engine;
    if (event->type == TB_EVENT_COMPLETE) {
        if (answer && !routes(turn))
            letter->handlers->answered(letter, answer, event->answer.is_replay);
        if (routes(turn) || event->answer.stop == TB_TOOL_USE)
            await_turn(engine, letter, engine->conf->inbox.timeout);
        else
            letter->handlers->ended(letter, TB_TASK_DONE, NULL);
    } else if (!turn->agent) {
        set_back(engine, letter,
                 (tb_turn_error_t){499, .message = TB_STR("the agent cancelled its turn")});
    } else if (tb_turn_error_is_repaired(&event->error)) {
        set_back(engine, letter, event->error);
    } else {
        letter->handlers->ended(letter, TB_TASK_FAILED, &event->error);
    }
}

void tb_inbox_turn_ended(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer) {
    tb_engine_t *engine = turn->lane->engine;
    const bool goes_on = event->type == TB_EVENT_COMPLETE && turn->agent && subscriber_of(engine) &&
                         (event->answer.stop == TB_TOOL_USE || routes(turn));
    /* A letter has a deadline of its own. */
    turn->lane->looping_for = goes_on && !turn->letter ? subscriber_of(engine)->number : 0;
    turn->lane->looping_until = engine->host->now() + engine->conf->inbox.timeout;
    tb_inbox_poke(engine);
    tb_inbox_message_t *letter = turn->letter;
    if (!letter)
        return;
    turn->letter = NULL;
    letter->open_turns--;
    take_ending(turn, letter, event, answer);
}

void tb_inbox_turn_refused(tb_turn_t *turn, tb_status_t status, const char *cause) {
    expect_retry(turn->lane);
    tb_inbox_poke(turn->lane->engine);
    if (!turn->letter)
        return;
    turn->letter->open_turns--;
    turn->letter->has_had_model = false;
    set_back(turn->lane->engine, turn->letter, fault_of(status, cause));
}

static void on_overdue(tb_engine_t *engine, tb_inbox_message_t *letter) {
    tb_err_t cause = letter->setback;
    if (letter->setback_code) {
        letter->handlers->ended(letter, TB_TASK_FAILED,
                                &(tb_turn_error_t){letter->setback_code, letter->setback_kind,
                                                   .message = tb_str(cause.text)});
        return;
    }
    tb_err_set(&cause, "the agent sent no turn for %g s; check it, or raise inbox.timeout",
               TB_SECONDS(engine->conf->inbox.timeout));
    tb_log(TB_WARN, "%s", cause.text);
    abandon(letter, cause.text);
}

void tb_inbox_tick(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->inbox.letters) {
        tb_inbox_message_t *letter = LETTER_OF(link);
        if (!letter->recipient || letter->open_turns > 0 || letter->recipient->is_busy)
            continue;
        if (engine->host->now() >= letter->deadline)
            on_overdue(engine, letter);
        else
            tb_engine_wake_by(engine, letter->deadline);
    }
    tb_mail_review(engine);
    deliver_all(engine, NULL);
}
