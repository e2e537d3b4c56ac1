#include "points.h"

#include "conversation/history_point.h"
#include "conversation/relayed_state.h"
#include "sim.h"

const tb_record_t *points_copy_record(const tb_record_t *record, uint64_t line) {
    tb_record_t *copy = tb_record_new(record->type, record->turn);
    tb_pool_t *pool = copy->pool;
    *copy = *record;
    copy->pool = pool;
    copy->origin.line = line;
    return copy;
}

tb_saved_point_t points_keep(const tb_saved_point_t *point) {
    tb_saved_point_t copy = {point->lines, point->named, tb_pool_copy(sim.pool, point->state)};
    copy.named.items = TB_NEW(sim.pool, uint64_t, point->named.count);
    for (size_t i = 0; i < point->named.count; i++)
        copy.named.items[i] = point->named.items[i];
    return copy;
}

static tb_records_t named_records(const tb_saved_point_t *point, const tb_records_t *log) {
    tb_records_t named = {0};
    for (size_t i = 0; i < point->named.count; i++) {
        const uint64_t line = point->named.items[i];
        SIM_CHECK(line <= point->lines, "a point names a line that comes after it");
        tb_records_add(&named, points_copy_record(log->items[line - 1], line));
    }
    return named;
}

size_t points_load(tb_conversation_t *conversation, const tb_saved_point_t *point,
                   const tb_records_t *log) {
    tb_saved_point_t given = *point;
    const bool is_torn = sim_chance(10);
    if (is_torn)
        given.state.len = sim_below(given.state.len);
    tb_records_t named = named_records(point, log);
    const bool is_taken = tb_conversation_point_loaded(conversation, &given, &named);
    tb_records_free(&named);
    SIM_CHECK(is_taken != is_torn, "a sound point is refused, or a torn one is taken");
    sim.tallies[SIM_POINTS] += is_taken;
    return is_taken ? point->lines : 0;
}

static void replay(tb_history_t *history, const tb_records_t *log,
                   void (*apply)(tb_history_t *, const tb_record_t *)) {
    for (size_t i = 0; log && i < log->count; i++) {
        const tb_record_t *record = points_copy_record(log->items[i], i + 1);
        apply(history, record);
        tb_record_free(record);
    }
}

static void check_own(const tb_history_t *history, const tb_records_t *log,
                      const tb_records_t *router_log) {
    tb_history_t *whole = tb_history_new();
    replay(whole, log, tb_history_apply);
    replay(whole, router_log, tb_history_apply_router_record);
    check_same_history(history, whole);
    tb_history_free(whole);
}

void points_check_saved(const tb_saved_point_t *point, const tb_records_t *log) {
    tb_records_t named = named_records(point, log);
    tb_point_codec_t codec = tb_point_reader(point, &named);
    tb_history_t *history = tb_history_new();
    tb_point_number(&codec, 0); /* The conversation's API. */
    tb_history_point(history, &codec);
    SIM_CHECK(!codec.has_failed, "a point cannot be read back");
    check_own(history, log, NULL);
    tb_history_free(history);
    tb_records_free(&named);
}

#define TIMES_8(text) text text text text text text text text
#define LONG_TEXT TIMES_8(TIMES_8("A long question. "))

/* An answer that fills the context; then refusals of turns with options, which are taken back. */
static const char *const rare_lines[] = {
    "'event':'turn','model':'m','messages':1,'turn':1",
    "'role':'user','content':[{'type':'text','text':'" LONG_TEXT "'}],'turn':1",
    "'role':'assistant','stop_reason':'max_tokens','usage':{'input_tokens':900},'turn':1",
    "'event':'turn','model':'m','messages':1,'options':{'temperature':1},'turn':2",
    "'role':'user','content':[{'type':'text','text':'More'}],'turn':2",
    "'event':'failed','code':400,'kind':'too_long','origin':'provider','turn':2",
    "'event':'turn','model':'m','messages':0,'options':{'temperature':1},'turn':3",
    "'event':'failed','code':400,'kind':'other','origin':'provider','turn':3",
    "'event':'turn','model':'m','messages':0,'options':{'temperature':0},'turn':4",
    "'event':'failed','code':400,'kind':'other','origin':'provider','turn':4",
};

void points_check_rare_states(void) {
    tb_history_t *history = tb_history_new();
    tb_records_t log = {0};
    for (size_t i = 0; i < TB_COUNT(rare_lines); i++) {
        const tb_str_t line = SIM_TEXT("{%s}", rare_lines[i]);
        for (char *quote = (char *)line.ptr; (quote = strchr(quote, '\''));)
            *quote = '"';
        tb_record_t *record = (tb_record_t *)tb_record_decode(line, &(tb_err_t){0});
        SIM_CHECK(record, "%s is no record", line.ptr);
        record->origin.line = i + 1;
        tb_records_add(&log, record);
        tb_history_apply(history, record);
        tb_point_codec_t codec = tb_point_writer();
        tb_point_number(&codec, TB_API_OWN);
        tb_history_point(history, &codec);
        const tb_saved_point_t point = tb_point_writer_finish(&codec, log.count);
        points_check_saved(&point, &log);
        tb_point_writer_free(&codec);
    }
    tb_records_free(&log);
    tb_history_free(history);
}

/* It may be partial, but what it claims to know must be what the whole log says. */
static void check_relayed(const tb_relayed_history_t *history, const tb_records_t *log) {
    tb_relayed_history_t *whole = tb_relayed_history_new();
    for (size_t i = 0; i < log->count; i++)
        tb_relayed_history_apply(whole, log->items[i]);
    SIM_CHECK(history->last_turn == whole->last_turn &&
                  tb_piece_table_next(history->table) == tb_piece_table_next(whole->table),
              "a point changes the numbers of turns or pieces");
    SIM_CHECK(tb_given_answers_have_several_models(history->answers) ==
                  tb_given_answers_have_several_models(whole->answers),
              "a point forgets which models have answered");
    for (size_t i = 0; i < log->count; i++) {
        const tb_relayed_record_t *line = log->items[i]->relayed;
        for (const tb_answer_key_t *key = line->keys; key < line->keys + line->key_count; key++) {
            const tb_given_answer_t *given = tb_given_answers_find(history->answers, key, 1);
            SIM_CHECK(given ? given->turn == tb_given_answers_find(whole->answers, key, 1)->turn
                            : tb_given_answers_may_lack(history->answers, key, 1),
                      "a point gives a key to another answer");
        }
    }
    tb_relayed_history_free(whole);
}

void points_check_loaded(tb_conversation_t *conversation, const tb_records_t *log,
                         const tb_records_t *router_log) {
    if (tb_conversation_api(conversation) == TB_API_HTTP)
        check_relayed(tb_conversation_relayed_history(conversation), log);
    else
        check_own(tb_conversation_history(conversation), log, router_log);
}
