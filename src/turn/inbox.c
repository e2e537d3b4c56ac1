#include "turn/inbox.h"

#include "turn/limits.h"
#include "turn/state.h"

#define LETTER_OF(each) TB_OWNER(each, tb_letter_t, link)

void tb_inbox_poke(tb_engine_t *engine) {
    if (tb_list_first(&engine->inbox.letters))
        tb_engine_wake_by(engine, engine->host->now());
}

static void await_turn(tb_engine_t *engine, tb_letter_t *letter, tb_ms_t wait) {
    letter->deadline = engine->host->now() + wait;
    tb_engine_wake_by(engine, letter->deadline);
}

/* ---- Delivering ---- */

static bool is_agent_free(tb_engine_t *engine) {
    const tb_subscriber_t *subscriber = engine->inbox.subscriber;
    const tb_lane_t *lane = tb_map_get(&engine->lanes, TB_DEFAULT_CONVERSATION);
    if (!subscriber || subscriber->is_busy || engine->draining)
        return false;
    const bool loops = lane && lane->looping_for == engine->inbox.subscription &&
                       engine->host->now() < lane->looping_until;
    if (loops)
        tb_engine_wake_by(engine, lane->looping_until);
    return !lane || (lane->turn_count == 0 && !loops);
}

/* The letter that is with the agent, or could go to it now. */
static tb_letter_t *deliver_next(tb_engine_t *engine) {
    tb_link_t *first = tb_list_first(&engine->inbox.letters);
    if (!first || (!LETTER_OF(first)->is_delivered && !is_agent_free(engine)))
        return NULL;
    tb_letter_t *letter = LETTER_OF(first);
    if (letter->is_delivered || letter->is_incomplete)
        return letter;
    letter->is_delivered = true;
    await_turn(engine, letter, engine->conf->inbox.timeout);
    engine->inbox.subscriber->deliver(engine->inbox.subscriber, letter);
    letter->handlers->delivered(letter);
    return letter;
}

bool tb_inbox_has_room(const tb_engine_t *engine, size_t size, tb_err_t *err) {
    return (engine->inbox.count < TB_LETTERS_MAX &&
            engine->inbox.size + size <= TB_LETTER_BYTES_MAX) ||
           tb_fail(err,
                   "the inbox is full, at its limit of %d messages or %zu MiB; try again later",
                   TB_LETTERS_MAX, TB_LETTER_BYTES_MAX / TB_MIB);
}

bool tb_inbox_post(tb_engine_t *engine, tb_letter_t *letter) {
    if (!letter->link.next) {
        tb_list_append(&engine->inbox.letters, &letter->link);
        engine->inbox.count++;
        engine->inbox.size += letter->size;
    }
    return deliver_next(engine) == letter;
}

void tb_inbox_withdraw(tb_engine_t *engine, tb_letter_t *letter) {
    if (!letter->link.next)
        return;
    tb_list_remove(&letter->link);
    engine->inbox.count--;
    engine->inbox.size -= letter->size;
    if (letter->open_turns > 0)
        TB_LIST_EACH (link, &engine->turns)
            if (TB_OWNER(link, tb_turn_t, open)->letter == letter)
                TB_OWNER(link, tb_turn_t, open)->letter = NULL;
    letter->open_turns = 0;
    letter->is_delivered = letter->has_had_turn = false;
    letter->setback_code = 0;
    tb_inbox_poke(engine);
}

/* ---- Exchanges ---- */

static void end(tb_engine_t *engine, tb_letter_t *letter, tb_exchange_end_t how,
                const tb_fault_t *fault) {
    tb_inbox_withdraw(engine, letter);
    letter->handlers->ended(letter, how, fault);
}

static void abandon(tb_engine_t *engine, tb_letter_t *letter, const char *cause) {
    end(engine, letter, TB_EXCHANGE_ABANDONED, &(tb_fault_t){503, .message = tb_str(cause)});
}

void tb_inbox_subscribe(tb_engine_t *engine, tb_subscriber_t *subscriber) {
    engine->inbox.subscriber = subscriber;
    engine->inbox.subscription++;
    TB_LIST_EACH (link, &engine->inbox.letters)
        if (LETTER_OF(link)->is_delivered)
            abandon(engine, LETTER_OF(link), "agent disconnected");
    tb_inbox_poke(engine);
}

static tb_letter_t *letter_for(const tb_engine_t *engine, const tb_request_t *request) {
    tb_link_t *first = tb_list_first(&engine->inbox.letters);
    const bool is_default =
        request->conversation.len == 0 || tb_str_is(request->conversation, TB_DEFAULT_CONVERSATION);
    return first && is_default && LETTER_OF(first)->is_delivered ? LETTER_OF(first) : NULL;
}

void tb_inbox_turn_opened(tb_engine_t *engine, tb_turn_t *turn, const tb_request_t *request) {
    tb_letter_t *letter = letter_for(engine, request);
    if (!letter)
        return;
    turn->letter = letter;
    turn->follows_delivery = !letter->has_had_turn;
    letter->has_had_turn = true;
    letter->open_turns++;
    letter->setback_code = 0;
}

static void set_back(tb_engine_t *engine, tb_letter_t *letter, int32_t code, tb_str_t cause) {
    letter->setback_code = code;
    tb_err_set(&letter->setback, "%.*s", TB_FMT(cause));
    await_turn(engine, letter, TB_RETRY_GRACE);
}

static int32_t code_of(tb_verdict_t verdict) {
    return verdict == TB_UNAVAILABLE ? 503 : verdict == TB_DAMAGED ? 500 : 400;
}

/* An agent whose turn was refused may well give its loop up. Accepts NULL. */
static void expect_retry(tb_lane_t *lane) {
    if (lane)
        lane->looping_until = lane->engine->host->now() + TB_RETRY_GRACE;
}

void tb_inbox_refused(tb_engine_t *engine, const tb_request_t *request, tb_verdict_t verdict,
                      const char *cause) {
    tb_letter_t *letter = letter_for(engine, request);
    if (letter)
        set_back(engine, letter, code_of(verdict), tb_str(cause));
    char name[TB_CONVERSATION_SIZE];
    tb_str_copy(name, sizeof name, request->conversation);
    expect_retry(tb_map_get(&engine->lanes, name[0] ? name : TB_DEFAULT_CONVERSATION));
    tb_inbox_poke(engine);
}

static bool routes(const tb_turn_t *turn) {
    return tb_turn_routes(turn->intake.start) && !turn->intake.start->start.finish;
}

static void take_ending(tb_turn_t *turn, tb_letter_t *letter, const tb_event_t *event,
                        const tb_record_t *answer) {
    tb_engine_t *engine = turn->lane->engine;
    if (event->type == TB_EVENT_COMPLETE) {
        if (answer && !routes(turn))
            letter->handlers->answered(letter, answer);
        if (routes(turn) || event->answer.stop == TB_TOOL_USE)
            await_turn(engine, letter, engine->conf->inbox.timeout);
        else
            end(engine, letter, TB_EXCHANGE_DONE, NULL);
    } else if (!turn->agent) {
        set_back(engine, letter, 499, TB_STR("the agent cancelled its turn"));
    } else if (tb_fault_is_mended(&event->fault)) {
        set_back(engine, letter, event->fault.code, event->fault.message);
    } else {
        end(engine, letter, TB_EXCHANGE_FAILED, &event->fault);
    }
}

void tb_inbox_turn_ended(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer) {
    tb_engine_t *engine = turn->lane->engine;
    const bool goes_on = event->type == TB_EVENT_COMPLETE && turn->agent &&
                         (event->answer.stop == TB_TOOL_USE || routes(turn));
    /* A letter has a deadline of its own. */
    turn->lane->looping_for = goes_on && !turn->letter ? engine->inbox.subscription : 0;
    turn->lane->looping_until = engine->host->now() + engine->conf->inbox.timeout;
    tb_inbox_poke(engine);
    if (!turn->letter)
        return;
    turn->letter->open_turns--;
    take_ending(turn, turn->letter, event, answer);
}

void tb_inbox_turn_refused(tb_turn_t *turn, tb_verdict_t verdict, const char *cause) {
    expect_retry(turn->lane);
    tb_inbox_poke(turn->lane->engine);
    if (!turn->letter)
        return;
    turn->letter->open_turns--;
    set_back(turn->lane->engine, turn->letter, code_of(verdict), tb_str(cause));
}

static void on_overdue(tb_engine_t *engine, tb_letter_t *letter) {
    tb_err_t cause = letter->setback;
    if (letter->setback_code) {
        end(engine, letter, TB_EXCHANGE_FAILED,
            &(tb_fault_t){letter->setback_code, .message = tb_str(cause.text)});
        return;
    }
    tb_err_set(&cause, "the agent sent no turn for %g s; check it, or raise inbox.timeout",
               TB_SECONDS(engine->conf->inbox.timeout));
    tb_log(TB_WARN, "%s", cause.text);
    abandon(engine, letter, cause.text);
}

void tb_inbox_tick(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->inbox.letters) {
        tb_letter_t *letter = LETTER_OF(link);
        if (!letter->is_delivered || letter->open_turns > 0 || engine->inbox.subscriber->is_busy)
            continue;
        if (engine->host->now() >= letter->deadline)
            on_overdue(engine, letter);
        else
            tb_engine_wake_by(engine, letter->deadline);
    }
    deliver_next(engine);
}
