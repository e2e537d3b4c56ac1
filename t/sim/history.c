/* What each conversation's stored records add up to. */
#include "model.h"

#include <inttypes.h>

#define HISTORIES_MAX 48

static history_t *histories[HISTORIES_MAX];

history_t *history_at(size_t index) {
    return index < HISTORIES_MAX ? histories[index] : NULL;
}

static history_t **place_of(const char *conversation) {
    for (history_t **place = histories; place < histories + HISTORIES_MAX; place++) {
        if (!*place) {
            *place = TB_NEW(sim.pool, history_t, 1);
            (*place)->name = SIM_TEXT("%s", conversation).ptr;
        }
        if (strcmp((*place)->name, conversation) == 0)
            return place;
    }
    sim_fail("there are more conversations than agents and chats account for");
}

history_t *history_of(const char *conversation) {
    return *place_of(conversation);
}

history_t *history_erase(const char *conversation) {
    history_t **place = place_of(conversation), *fresh = TB_NEW(sim.pool, history_t, 1);
    *fresh = (history_t){(*place)->name, .erased = *place, .cancels = (*place)->cancels};
    return *place = fresh;
}

bool is_default_conversation(const char *id) {
    return tb_str_is(tb_conversation_id_name(tb_str(id)), "default");
}

tb_str_t text_of(const tb_message_t *msg) {
    return msg->block_count ? msg->blocks[msg->block_count - 1].data : TB_STR("");
}

bool turn_is_answered(const turn_t *turn) {
    return turn->ending && turn->ending->type == TB_RECORD_MESSAGE;
}

bool turn_is_routers(const turn_t *turn) {
    return tb_str_is(turn->start->start.agent, "router");
}

prompt_t history_prompt(const history_t *history) {
    const prompt_t *routers_prompt = &history->routers_prompt;
    if (!turn_is_routers(&history->turns[history->last_turn]))
        return history->prompt;
    return (prompt_t){routers_prompt->system.len ? routers_prompt->system : history->prompt.system,
                      routers_prompt->tool};
}

bool history_has(const history_t *history, tb_str_t text) {
    for (size_t i = history->count; i-- > 0;)
        if (tb_str_eq(history->items[i].text, text))
            return true;
    return false;
}

const turn_t *history_find(const history_t *history, tb_str_t id, bool (*test)(const turn_t *)) {
    for (uint64_t i = history->reset_turn + 1; id.len > 0 && i <= history->last_turn; i++) {
        const turn_t *turn = &history->turns[i];
        if (turn->is_whole && tb_str_eq(turn->start->start.request_id, id) && (!test || test(turn)))
            return turn;
    }
    return NULL;
}

static void add_item(history_t *history, const tb_record_t *record) {
    SIM_CHECK(history->erased_in != sim.stops + 1 || record->turn > 1 || history->count > 0 ||
                  record->message.msg.role != TB_TOOL,
              "a result of an erased conversation begins it afresh");
    history->items = tb_grow(history->items, history->count, &history->capacity, sizeof(item_t));
    history->items[history->count++] =
        (item_t){record->message.msg.role, text_of(&record->message.msg), .turn = record->turn};
}

static void add_turn(history_t *history, const tb_record_t *record) {
    SIM_CHECK(record->turn == history->last_turn + 1, "turn %" PRIu64 " is logged after %" PRIu64,
              record->turn, history->last_turn);
    history->turns =
        tb_grow(history->turns, ++history->last_turn, &history->turn_capacity, sizeof(turn_t));
    history->turns[record->turn] =
        (turn_t){record, .model = record->start.model,
                 .disruptions = sim.stops + sim.tallies[SIM_LOG_FAULTS], .started_at = sim.now};
    history->staged.count = 0;
}

static void take_setup(history_t *history, const tb_record_t *record) {
    prompt_t *prompt = turn_is_routers(&history->turns[record->turn]) ? &history->routers_prompt
                                                                      : &history->prompt;
    if (record->type == TB_RECORD_SYSTEM)
        prompt->system = record->system;
    else
        prompt->tool = record->tools.count ? record->tools.items[0].name : TB_STR("");
}

/* An agent's own message, sent again at once, must not be doubled. */
static void check_not_doubled(const history_t *history, const turn_t *turn, tb_str_t text) {
    if (history->count == history->answered || turn_is_routers(turn) || !tb_str_starts(text, "u") ||
        is_default_conversation(history->name) || turn->start->start.reply_to.len > 0)
        return;
    const item_t *last = &history->items[history->count - 1];
    SIM_CHECK(last->turn != history->submission || !tb_str_eq(last->text, text),
              "%s of a failed turn is doubled", text.ptr);
}

static void commit(history_t *history, turn_t *turn) {
    const tb_records_t *staged = &history->staged;
    const tb_record_t *start = turn->start;
    if (start->start.messages > 0)
        check_not_doubled(history, turn, text_of(&staged->items[staged->count - 1]->message.msg));
    turn->is_whole = true;
    history->routers_prompt = (prompt_t){0};
    if (start->start.messages > 0 || history->submission == 0) {
        history->submission = start->turn;
        history->before_submission = history->prompt;
    }
    for (size_t i = 0; i < staged->count; i++)
        (staged->items[i]->type == TB_RECORD_MESSAGE ? add_item : take_setup)(history,
                                                                              staged->items[i]);
    if (start->start.finish) {
        history->submission = 0;
        chats_closed(history->name, start->start.reply_to);
    }
}

static void take_request(history_t *history, turn_t *turn, const tb_record_t *record) {
    if (turn->is_whole) {
        SIM_CHECK(record->type != TB_RECORD_MESSAGE, "a turn has more messages than it states");
        take_setup(history, record);
        return;
    }
    if (record != turn->start)
        tb_records_add(&history->staged, record);
    size_t messages = 0;
    for (size_t i = 0; i < history->staged.count; i++)
        messages += history->staged.items[i]->type == TB_RECORD_MESSAGE;
    if (messages == turn->start->start.messages)
        commit(history, turn);
}

/* A fallback that cannot serve is quoted in an error about the outage. */
static bool is_same_error(const tb_turn_error_t *logged, const tb_turn_error_t *reported) {
    if (tb_str_has(logged->message, "; its fallback "))
        return logged->code == 503 && reported->origin != TB_FROM_PROVIDER &&
               tb_str_has(logged->message, reported->message.ptr);
    return logged->code == reported->code && tb_str_starts(logged->message, reported->message.ptr);
}

static bool is_as_reported(const tb_record_t *ending, const tb_event_t *reported) {
    if (reported->type == TB_EVENT_ERROR)
        return ending->type == TB_RECORD_FAILED &&
               is_same_error(&ending->ending.error, &reported->error);
    if (reported->answer.stop == TB_STOP_NONE)
        return ending->type == TB_RECORD_FAILED;
    return ending->type == TB_RECORD_MESSAGE &&
           tb_str_eq(text_of(&ending->message.msg), text_of(&reported->answer.msg));
}

static void take_ending(history_t *history, turn_t *turn, const tb_record_t *record) {
    SIM_CHECK(turn->is_whole, "a turn ends before its messages are logged");
    SIM_CHECK(!turn->ending, "turn %" PRIu64 " has two endings in the log", record->turn);
    turn->ending = record;
    history->cancels += record->type == TB_RECORD_CANCELLED && record->ending.ends_task;
    turn->ended_at = sim.now;
    SIM_CHECK(turn->reported ? is_as_reported(record, turn->reported) : !turn_is_answered(turn),
              "the ending of turn %" PRIu64 " is not the one that its Job gave", record->turn);
    for (size_t i = history->answered; record->type == TB_RECORD_FAILED && i < history->count; i++)
        history->items[i].has_failed = true;
    if (!turn_is_answered(turn) || turn_is_routers(turn))
        return;
    add_item(history, record);
    history->answered = history->count;
    history->submission = 0;
    chats_answer_stored(record);
}

static void fall_back(turn_t *turn, const tb_record_t *record) {
    const tb_turn_error_t *error = &record->ending.error;
    SIM_CHECK(turn->is_whole && !turn->ending, "a turn falls back outside its time");
    SIM_CHECK(tb_str_eq(record->ending.failed_model, turn->model), "an attempt is not logged");
    SIM_CHECK(!turn->has_streamed, "a turn falls back after its agent has had a part of an answer");
    SIM_CHECK(
        !tb_str_eq(turn->model, turn->start->start.model) || error->code >= 500 ||
            (error->origin != TB_FROM_TIGHTBEAM && (error->code == 429 || error->code == 408)),
        "a turn falls back from a model that is not down");
    SIM_CHECK(!record->ending.is_unsent || !turn->was_called,
              "an attempt that the provider had is logged as unsent");
    turn->model = record->ending.next_model;
    turn->was_called = false;
    turn->reported = NULL;
    sim.tallies[SIM_FALLBACKS]++;
}

static void drop(history_t *history, const turn_t *turn, const tb_record_t *record) {
    const uint64_t since = record->dropped.since, until = record->dropped.until;
    SIM_CHECK(until || since == history->submission, "more than the new messages are removed");
    SIM_CHECK(until || (turn->ending && turn->ending->type == TB_RECORD_FAILED &&
                        turn->ending->ending.error.kind == TB_ERROR_INPUT),
              "messages leave the history though no provider refused them");
    size_t kept = history->answered;
    for (size_t i = kept; i < history->count; i++) {
        const item_t item = history->items[i];
        if (item.turn == 0 || item.turn < since || (until && item.turn >= until))
            history->items[kept++] = item;
        else if (item.role == TB_TOOL && record->dropped.reason == TB_DROPPED_REFUSED)
            history->items[kept++] =
                (item_t){TB_TOOL, .text = TB_STR("The tool ran, but its output was refused.")};
    }
    history->count = kept;
    if (until)
        return;
    history->prompt = history->before_submission;
    history->submission = 0;
}

static void cut_back(history_t *history, const turn_t *turn, const tb_cutback_plan_t *plan) {
    SIM_CHECK(turn->is_whole && !turn->ending, "a request is cut back outside its turn");
    for (size_t i = 0; i < history->count; i++) {
        item_t *item = &history->items[i];
        if (item->turn > 0 && item->turn < plan->until)
            item->may_be_left_out |= i >= history->answered || item->has_failed;
    }
    history->has_window |= plan->keeps > 0;
    history->has_refused_prompt |= ((plan->trial | plan->lasting) & TB_EARLIER_PROMPT) != 0;
}

void history_store(history_t *history, const tb_record_t *record, bool is_routers_log) {
    if (record->type == TB_RECORD_TURN || record->type == TB_RECORD_RESET)
        add_turn(history, record);
    SIM_CHECK(record->turn > 0 && record->turn == history->last_turn,
              "a record of turn %" PRIu64 " is logged during %" PRIu64, record->turn,
              history->last_turn);
    turn_t *turn = &history->turns[record->turn];
    const bool is_answer = record->type == TB_RECORD_MESSAGE && record->message.stop;
    SIM_CHECK(is_routers_log == (is_answer && turn_is_routers(turn)),
              "a record is in the wrong log");
    if (!is_routers_log)
        history->last = record;
    if (is_answer || record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED) {
        take_ending(history, turn, record);
    } else if (record->type == TB_RECORD_FALLBACK) {
        fall_back(turn, record);
    } else if (record->type == TB_RECORD_DROPPED) {
        drop(history, turn, record);
    } else if (record->type == TB_RECORD_CUTBACK) {
        cut_back(history, turn, &record->cutback);
    } else if (record->type == TB_RECORD_WINDOW) {
        history->has_window = true;
    } else if (record->type == TB_RECORD_RESET) {
        history->count = history->answered = history->submission = 0;
        history->reset_turn = record->turn;
        history->has_window = history->has_refused_prompt = false;
    } else {
        take_request(history, turn, record);
    }
}
