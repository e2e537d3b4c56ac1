/* Requests go the whole way here: split, planned, written as a line, read again and rebuilt. */
#include "conversation/relayed_history.h"
#include "history/piece_text.h"
#include "history/rebuild.h"
#include "support/unit.h"

#include <stdlib.h>

#define LINES_MAX 4096

typedef struct {
    tb_pool_t *pool;
    tb_relayed_history_t *history; /* The server's. */
    tb_piece_table_t *table;       /* A reader's, who sees only the lines. */
    const tb_record_t *request;    /* The latest, as it was read from its line. */
    tb_str_t lines[LINES_MAX];     /* Empty if set aside. */
    size_t line_count, bytes;
    uint64_t random;
} log_t;

static void take_line(log_t *log, tb_str_t line, bool also_server) {
    tb_err_t err;
    const tb_record_t *record = tb_record_decode(line, &err);
    if (!record) {
        fail_msg("%s: %.*s", err.text, TB_FMT(line));
        return;
    }
    tb_piece_table_apply(log->table, record);
    if (also_server)
        tb_relayed_history_apply(log->history, record);
    if (record->type == TB_RECORD_REQUEST)
        tb_record_replace(&log->request, record);
    tb_record_free(record);
}

static void restart(log_t *log) {
    tb_relayed_history_free(log->history);
    if (log->table)
        tb_piece_table_free(log->table);
    log->history = tb_relayed_history_new();
    log->table = tb_piece_table_new(true);
    for (size_t i = 0; i < log->line_count; i++)
        if (log->lines[i].len > 0)
            take_line(log, log->lines[i], true);
}

static int open_log(void **state) {
    log_t *log = *state = tb_alloc(sizeof *log);
    log->pool = tb_pool_new();
    restart(log);
    return 0;
}

static int close_log(void **state) {
    log_t *log = *state;
    tb_relayed_history_free(log->history);
    tb_piece_table_free(log->table);
    tb_record_free(log->request);
    tb_pool_free(log->pool);
    free(log);
    return 0;
}

static tb_str_t append(log_t *log, const tb_record_t *record) {
    tb_buf_t out = {0};
    tb_record_encode(&out, record, "T");
    tb_relayed_history_apply(log->history, record);
    tb_record_free(record);
    const tb_str_t line = tb_pool_copy(log->pool, (tb_str_t){out.data, out.len - 1});
    tb_buf_free(&out);
    assert_null(memchr(line.ptr, '\n', line.len));
    assert_true(log->line_count < LINES_MAX);
    log->lines[log->line_count++] = line;
    log->bytes += line.len;
    take_line(log, line, false);
    return line;
}

/* The tests write ' for ". */
static tb_str_t quoted(tb_pool_t *pool, const char *text) {
    const tb_str_t copy = tb_pool_copy(pool, tb_str(text));
    for (char *at = (char *)copy.ptr; *at; at++)
        if (*at == '\'')
            *at = '"';
    return copy;
}

static const tb_json_t *read_json(tb_pool_t *pool, tb_str_t text) {
    static const tb_json_rules_t rules = {TB_JSON_DOCUMENT_DEPTH_MAX, TB_JSON_VALUES_MAX,
                                          .refuses_repeated_keys = true};
    tb_err_t err;
    const tb_json_t *value = tb_json_read_with(pool, text, &rules, &err);
    if (!value)
        fail_msg("%s: %.*s", err.text, TB_FMT(text));
    return value;
}

/* Returns the line. `filled` may be NULL. */
static tb_str_t send_filled(log_t *log, tb_endpoint_t endpoint, const char *text,
                            const char *filled) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *body = read_json(pool, quoted(pool, text));
    const tb_relayed_opening_t opening = {
        TB_STR("main"), endpoint,
        .split = tb_request_split(pool, endpoint, body,
                                  filled ? read_json(pool, quoted(pool, filled)) : NULL,
                                  (tb_headers_t){0})};
    const tb_str_t line = append(log, tb_relayed_plan_request(log->history, &opening));
    tb_buf_t out = {0};
    tb_err_t err;
    if (!tb_request_rebuild(log->table, log->request, &out, &err))
        fail_msg("%s", err.text);
    const tb_json_t *rebuilt = read_json(pool, tb_buf_str(&out));
    assert_true(tb_json_equal(pool, body, rebuilt));
    /* This also compares how numbers and strings are spelled. */
    assert_string_equal(tb_piece_hash(body, false).hex, tb_piece_hash(rebuilt, false).hex);
    tb_buf_free(&out);
    tb_pool_free(pool);
    return line;
}

static tb_str_t send_chat(log_t *log, const char *text) {
    return send_filled(log, TB_ENDPOINT_CHAT, text, NULL);
}

static void assert_json(log_t *log, tb_str_t line, const char *part) {
    assert_has(line, quoted(log->pool, part).ptr);
}

/* Ends the latest request's turn with an empty answer. */
static tb_str_t answer(log_t *log, tb_relayed_ending_t ending) {
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, log->request->turn);
    ending.ending = ending.ending ? ending.ending : record;
    ending.request = log->request;
    ending.endpoint = log->request->relayed->endpoint;
    const tb_str_t line = append(log, tb_relayed_plan_ending(log->history, &ending));
    tb_record_free(record);
    return line;
}

static void respond(log_t *log, const char *id, const char *output) {
    answer(log, (tb_relayed_ending_t){.end = {tb_str(id), .output = quoted(log->pool, output)}});
}

/* The items with commas between them, or "unknown". */
static tb_str_t recalled(log_t *log, const char *id, bool is_response) {
    tb_str_t *items, all = TB_STR("");
    size_t count;
    if (!tb_relayed_recall(log->history, log->pool, tb_str(id), is_response, &items, &count))
        return TB_STR("unknown");
    for (size_t i = 0; i < count; i++)
        all = tb_pool_printf(log->pool, "%.*s%s%.*s", TB_FMT(all), i ? "," : "", TB_FMT(items[i]));
    return all;
}

/* ---- Requests ---- */

static void test_a_piece_is_stored_once_whatever_its_order_and_spacing(void **state) {
    log_t *log = *state;
    assert_str(send_chat(log, "{'model':'m','messages':[{'b': 1,\n'a':2},{'a':2,'b':1}]}"),
               quoted(log->pool, "{'ts':'T','event':'request','model':'main','endpoint':'chat',"
                                 "'first_piece':1,'pieces':[{'model':'m'},{'b':1,'a':2}],'lists':"
                                 "{'fields':[[1,1]],'messages':[[2,1],[2,1]]},'v':2,'turn':1}")
                   .ptr);
    restart(log);
    assert_json(log, send_chat(log, "{'messages':[{'a':2,'b':1},7],'model':'m'}"),
                "'first_piece':3,'pieces':[7],'lists':{'fields':[[1,1]],'messages':[[2,2]]}");
}

static void test_odd_bodies_come_back_as_they_were(void **state) {
    static const char *const bodies[] = {
        "{}",
        "{'messages':[],'tools':null,'system':'text','input':{'a':[]}}",
        "{'messages':[12345678901234567890123,12345678901234567890124,1.0,1,1e999,-0]}",
        "{'messages':['\\ud800','\\ud801','\\ufffd',{'\\udc00':1},{'\\udc01':1},'\\u0000']}",
        "{'messages':[null,true,[],[[{'cache_control':1}]],{'':{}}],'':0}",
        "{'messages':[{'cache_control':null},{'content':{'cache_control':1}},[{'content':[]}]]}",
        "{'messages':[{'content':[[{'cache_control':2}]]}]}",
        "{'input':[{'content':[{'content':[{'content':[{'cache_control':4}]}]}]}]}",
        "{'input':[{'content':[{'content':[{'cache_control':3}]}]}]}",
        "{'generateContentRequest':{'contents':[{'cache_control':1}],'a':1},'contents':[2]}",
    };
    for (tb_endpoint_t endpoint = 0; endpoint < TB_ENDPOINT_UNKNOWN; endpoint++)
        for (size_t i = 0; i < TB_COUNT(bodies); i++)
            send_filled(*state, endpoint, bodies[i], NULL);
}

static void test_the_deepest_body_comes_back(void **state) {
    log_t *log = *state;
    char brackets[2 * TB_JSON_DOCUMENT_DEPTH_MAX] = {0};
    const size_t depth = TB_JSON_DOCUMENT_DEPTH_MAX - 1;
    memset(brackets, '[', depth);
    memset(brackets + depth, ']', depth);
    const char *body = tb_pool_printf(log->pool, "{'a':%s,'messages':%s}", brackets, brackets).ptr;
    send_chat(log, body);
    restart(log);
    assert_json(log, send_chat(log, body), "'pieces':[],");
}

static void test_cache_marks_move_without_new_pieces(void **state) {
    log_t *log = *state;
    send_chat(log, "{'tools':[{'n':1,'cache_control':{'ttl':'1h'}}],'messages':[{'content':["
                   "{'t':1},{'content':[{'t':2}]}]}]}");
    const tb_str_t line = send_chat(log, "{'tools':[{'n':1}],'messages':[{'content':[{'t':1},{"
                                         "'content':[{'cache_control':{ },'t':2}]}]}]}");
    assert_json(log, line, "'pieces':[],");
    assert_json(log, line, "'marks':[{'list':'messages','path':[0,1,0],'value':{}}]");
}

static void test_many_cache_marks_stay_in_their_pieces(void **state) {
    log_t *log = *state;
    tb_str_t items = TB_STR("0"), line = {0};
    for (size_t i = 0; i <= TB_CACHE_MARKS_MAX; i++) {
        items = tb_pool_printf(log->pool, "%s,{'cache_control':1,'n':%zu}", items.ptr, i);
        line = send_chat(log, tb_pool_printf(log->pool, "{'messages':[%s]}", items.ptr).ptr);
    }
    assert_false(tb_str_has(line, "\"marks\""));
}

static void test_a_changed_field_does_not_store_the_others_again(void **state) {
    log_t *log = *state;
    tb_str_t fields = tb_pool_printf(log->pool, "'instructions':'%05000d'", 0), line = {0};
    for (size_t i = 0; i < 100; i++)
        fields = tb_pool_printf(log->pool, "%s,'f%zu':'%0100d'", fields.ptr, i, 0);
    for (size_t i = 0; i < 2; i++)
        line = send_chat(log, tb_pool_printf(log->pool, "{'n':%zu,%s}", i, fields.ptr).ptr);
    assert_in_range(line.len, 0, 800);
}

static void test_lost_lines_are_named_and_their_numbers_not_reused(void **state) {
    log_t *log = *state;
    const char *repeats = "1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1";
    send_chat(log, "{'messages':[1]}");
    send_chat(log, tb_pool_printf(log->pool, "{'tools':['t'],'messages':[%s]}", repeats).ptr);
    const char *third =
        tb_pool_printf(log->pool, "{'tools':['t'],'messages':[%s,'new']}", repeats).ptr;
    assert_json(log, send_chat(log, third), "'messages':[[2,0,20],[4,1]]");
    log->lines[1].len = 0;
    restart(log);

    tb_buf_t out = {0};
    tb_err_t err;
    assert_false(tb_request_rebuild(log->table, log->request, &out, &err));
    tb_buf_free(&out);
    assert_string_equal(err.text, "the log has lost piece 3 (tools[0]), the request of turn 2 "
                                  "(messages[0] and on)");
    assert_json(log, send_chat(log, third), "'first_piece':5,'pieces':['t'],");
    assert_int_equal(log->request->turn, 4);
}

/* ---- Endings and references ---- */

static void test_an_ending_has_the_calls_that_are_not_logged_yet(void **state) {
    log_t *log = *state;
    const tb_tool_call_t calls[] = {{TB_STR("a"), TB_STR("f"), .input = TB_STR("{ \"x\":\n1 }")},
                                    {TB_STR("b"), TB_STR("g\xff"), .input = TB_STR("{\"cut")}};
    send_chat(log, "{}");
    assert_json(log, append(log, tb_relayed_plan_calls(1, calls, 1)),
                "'event':'calls','tool_calls':[{'id':'a','name':'f','input':{'x':1}}],'v':2");
    tb_record_t *cancelled = tb_record_new(TB_RECORD_CANCELLED, 1);
    for (size_t i = 0; i < 2; i++)
        assert_json(log,
                    answer(log, (tb_relayed_ending_t){.ending = i ? cancelled : NULL,
                                                      .calls = calls,
                                                      .is_logged = (bool[]){true, false},
                                                      .call_count = 2}),
                    "'tool_calls':[{'id':'b','name':'g\xef\xbf\xbd','input':{'raw':'{\\'cut'}}],");
    tb_record_free(cancelled);
}

static void test_whatever_a_job_sends_makes_one_good_line(void **state) {
    static const char *const junk[] = {"],\"keys\":[\"x\"",   "[\n1,\"a\",{}]", "\"\xff\"",
                                       "[{\"a\":1,\"a\":2}]", "{\"n\":\n1}",    "["};
    log_t *log = *state;
    for (tb_endpoint_t endpoint = TB_ENDPOINT_CHAT; endpoint <= TB_ENDPOINT_RESPONSES; endpoint++)
        for (size_t i = 0; i < TB_COUNT(junk); i++) {
            const tb_str_t text = tb_str(junk[i]);
            tb_record_t *ending = tb_record_new(TB_RECORD_MESSAGE, 1);
            ending->message.msg.provider_state = text;
            send_filled(log, endpoint, "{}", NULL);
            const tb_str_t line = answer(
                log, (tb_relayed_ending_t){
                         .ending = ending, .end = {text, text, .note = text}, .changes = text});
            assert_str(tb_json_get_string(read_json(log->pool, line), "role"), "assistant");
            tb_record_free(ending);
        }
}

static void test_responses_and_items_are_recalled_along_a_chain(void **state) {
    log_t *log = *state;
    send_chat(log, "{'messages':[{'role':'user','content':'A'}]}");
    send_filled(log, TB_ENDPOINT_RESPONSES, "{'input':'A'}", NULL);
    respond(log, "r1", "[{'id':'i1'},{'id':'i2'}]");
    send_filled(log, TB_ENDPOINT_RESPONSES, "{'previous_response_id':'r1','input':['B']}",
                "{'input':[{'content':'A','role':'user'},{'id':'i1'},{'id':'i2'},'B']}");
    respond(log, "r2", "[{'id':'i1','again':true}]");
    send_filled(log, TB_ENDPOINT_RESPONSES, "{}", NULL);
    respond(log, "empty", "");
    for (size_t i = 0; i < 2; i++, restart(log)) {
        assert_str(recalled(log, "r2", true),
                   quoted(log->pool, "{'role':'user','content':'A'},{'id':'i1'},{'id':'i2'},'B',"
                                     "{'id':'i1','again':true}")
                       .ptr);
        assert_str(recalled(log, "i1", false), "{\"id\":\"i1\",\"again\":true}");
        assert_str(recalled(log, "empty", true), "");
        assert_str(recalled(log, "i2", true), "unknown");
        assert_str(recalled(log, "r1", false), "unknown");
    }
    log->lines[1].len = 0;
    restart(log);
    assert_str(recalled(log, "r1", true), "unknown");
    assert_str(recalled(log, "r2", true), "unknown");
    assert_str(recalled(log, "i2", false), "{\"id\":\"i2\"}");
}

/* ---- Long sessions, drawn at random ---- */

#define TURNS 1200
#define ITEMS_MAX (2 * TURNS + 2)
#define BRANCHES_MAX 100
/* Of the 2 KB that a turn may take, the rest is for its ending and the store's members. A mean this
 * far below the limit also shows growth that only a much longer session would take past it. */
#define REQUEST_OVERHEAD 700

typedef struct {
    unsigned branches;
    unsigned new_in_100;     /* The other messages are one of two short ones. */
    unsigned rewrite_in_100; /* Turns that change an old message. */
    unsigned fork_in_100;
    size_t window;
} habit_t;

typedef struct {
    unsigned items[ITEMS_MAX];
    size_t count;
} branch_t;

static unsigned draw(log_t *log, size_t limit) {
    log->random = log->random * 6364136223846793005U + 1442695040888963407U;
    return (unsigned)((log->random >> 33) % limit);
}

/* As Claude Code does, this writes the last message as a block, which then has the cache mark. */
static void write_body(tb_buf_t *out, const branch_t *branch, size_t window) {
    tb_buf_puts(out, "{'model':'m','messages':[");
    const size_t first = window > 0 && branch->count > window ? branch->count - window : 0;
    for (size_t i = first; i + 1 < branch->count; i++)
        tb_buf_printf(out, "{'content':'%u'},", branch->items[i]);
    tb_buf_printf(out, "{'content':[{'text':'%u','cache_control':{'type':'ephemeral'}}]}]}%c",
                  branch->items[branch->count - 1], '\0');
}

static void run_session(log_t *log, habit_t habit) {
    branch_t *branches = TB_NEW(log->pool, branch_t, BRANCHES_MAX);
    unsigned distinct = 2;
    for (size_t turn = 1; turn <= TURNS; turn++) {
        branch_t *branch = &branches[draw(log, habit.branches)];
        if (draw(log, 100) < habit.fork_in_100) {
            *branch = branches[draw(log, habit.branches)];
            branch->count -= draw(log, branch->count / 8 + 1);
        }
        if (branch->count > 0 && draw(log, 100) < habit.rewrite_in_100)
            branch->items[draw(log, branch->count)] = distinct++;
        const bool is_retry = branch->count > 0 && draw(log, 20) == 0;
        for (size_t i = 0; i < 2 && !is_retry; i++)
            branch->items[branch->count++] =
                draw(log, 100) < habit.new_in_100 ? distinct++ : draw(log, 2);
        tb_buf_t body = {0};
        write_body(&body, branch, habit.window);
        send_chat(log, body.data);
        tb_buf_free(&body);
        assert_in_range(log->bytes, 0,
                        strlen("{'content':'1'}") * 3 * distinct + turn * REQUEST_OVERHEAD);
        if (draw(log, 150) == 0)
            restart(log);
    }
}

static void test_long_sessions_are_rebuilt_and_stay_within_the_bound(void **state) {
    static const habit_t habits[] = {
        {1, .new_in_100 = 0},
        {1, .new_in_100 = 100, .rewrite_in_100 = 100, .window = 600},
        {1, .new_in_100 = 0, .window = 500},
        {3, .new_in_100 = 20, .rewrite_in_100 = 30, .fork_in_100 = 10, .window = 300},
        {8, .new_in_100 = 0},
        {BRANCHES_MAX, .new_in_100 = 90, .fork_in_100 = 60},
    };
    const char *seed = getenv("TB_TEST_SEED");
    for (size_t i = 0; i < TB_COUNT(habits); i++) {
        close_log(state);
        open_log(state);
        ((log_t *)*state)->random = (seed ? strtoull(seed, NULL, 10) : 1) * TB_COUNT(habits) + i;
        run_session(*state, habits[i]);
    }
}

/* ---- Saved points ---- */

static const tb_record_t *record_of_line(const log_t *log, uint64_t line) {
    tb_record_t *record = (tb_record_t *)tb_record_decode(log->lines[line - 1], &(tb_err_t){0});
    record->origin.line = line;
    return record;
}

/* A history from a point of `history`, which has had all of the log's lines. */
static tb_relayed_history_t *through_point(const log_t *log, tb_relayed_history_t *history) {
    tb_point_codec_t writer = tb_point_writer();
    tb_relayed_history_point(history, &writer);
    const tb_saved_point_t point = tb_point_writer_finish(&writer, log->line_count);
    tb_records_t named = {0};
    for (size_t i = 0; i < point.named.count; i++)
        tb_records_add(&named, record_of_line(log, point.named.items[i]));
    tb_point_codec_t reader = tb_point_reader(&point, &named);
    tb_relayed_history_t *loaded = tb_relayed_history_new();
    tb_relayed_history_point(loaded, &reader);
    assert_true(!writer.has_failed && tb_point_reader_finish(&reader));
    tb_records_free(&named);
    tb_point_writer_free(&writer);
    tb_relayed_history_free(history);
    return loaded;
}

/* Returns whether `history` knows the id. If so, it must agree with the whole history. */
static bool agrees(const log_t *log, const tb_relayed_history_t *history, tb_str_t id,
                   bool is_response) {
    tb_pool_t *pool = tb_pool_new();
    tb_str_t *items, *whole_items;
    size_t count, whole_count;
    const bool is_known = tb_relayed_recall(history, pool, id, is_response, &items, &count);
    const bool exists =
        tb_relayed_recall(log->history, pool, id, is_response, &whole_items, &whole_count);
    assert_true(is_known == exists || (exists && tb_relayed_history_is_partial(history)));
    for (size_t i = 0; is_known && (i < count || i < whole_count); i++)
        assert_true(count == whole_count && tb_str_eq(items[i], whole_items[i]));
    tb_pool_free(pool);
    return is_known;
}

/* The window slides, its lists copy from each other, and the provider repeats its ids. */
static void test_what_a_point_recalls_is_what_the_whole_log_does(void **state) {
    enum { WINDOW = 40, IDS = 30 };
    log_t *log = *state;
    tb_relayed_history_t *partial = tb_relayed_history_new();
    size_t forgotten = 0;
    for (unsigned turn = 1; turn <= 300; turn++) {
        tb_buf_t body = {0};
        tb_buf_puts(&body, "{'input':['first'");
        for (unsigned i = turn > WINDOW ? turn - WINDOW : 0; i < turn; i++)
            tb_buf_printf(&body, ",'message %u'", i);
        tb_buf_puts(&body, "]}");
        send_filled(log, TB_ENDPOINT_RESPONSES, tb_pool_copy(log->pool, tb_buf_str(&body)).ptr,
                    NULL);
        tb_buf_free(&body);
        const tb_str_t id = tb_pool_printf(log->pool, "r%u", draw(log, (size_t)4 * IDS));
        respond(log, id.ptr,
                tb_pool_printf(log->pool, "[{'id':'i%u','turn':%u}]", draw(log, IDS), turn).ptr);
        for (size_t line = log->line_count - 1; line <= log->line_count; line++) {
            const tb_record_t *record = record_of_line(log, line);
            tb_relayed_history_apply(partial, record);
            tb_record_free(record);
        }
        if (draw(log, 3) == 0)
            partial = through_point(log, partial);
        assert_true(agrees(log, partial, id, true));
        for (unsigned i = 0; i < IDS; i++) {
            forgotten += !agrees(log, partial, tb_pool_printf(log->pool, "r%u", i), true);
            agrees(log, partial, tb_pool_printf(log->pool, "i%u", i), false);
        }
    }
    assert_true(forgotten > 0 && tb_relayed_history_is_partial(partial));
    assert_true(tb_relayed_history_bytes(partial) < tb_relayed_history_bytes(log->history) / 2);
    tb_relayed_history_free(partial);
}

#define LOG_TEST(function) cmocka_unit_test_setup_teardown(function, open_log, close_log)

int main(void) {
    const struct CMUnitTest tests[] = {
        LOG_TEST(test_a_piece_is_stored_once_whatever_its_order_and_spacing),
        LOG_TEST(test_odd_bodies_come_back_as_they_were),
        LOG_TEST(test_the_deepest_body_comes_back),
        LOG_TEST(test_cache_marks_move_without_new_pieces),
        LOG_TEST(test_many_cache_marks_stay_in_their_pieces),
        LOG_TEST(test_a_changed_field_does_not_store_the_others_again),
        LOG_TEST(test_lost_lines_are_named_and_their_numbers_not_reused),
        LOG_TEST(test_an_ending_has_the_calls_that_are_not_logged_yet),
        LOG_TEST(test_whatever_a_job_sends_makes_one_good_line),
        LOG_TEST(test_responses_and_items_are_recalled_along_a_chain),
        LOG_TEST(test_what_a_point_recalls_is_what_the_whole_log_does),
        LOG_TEST(test_long_sessions_are_rebuilt_and_stay_within_the_bound),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
