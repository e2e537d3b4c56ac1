#include "core/utf8.h"
#include "history/limits.h"
#include "runtime/client.h"
#include "runtime/clip.h"
#include "support/unit.h"

#include <string.h>

/* ---- Clips ---- */

/* The text up to `joint` goes to one clip and the rest to another, `step` bytes at a time. */
static tb_str_t clipped(void **state, tb_str_t text, size_t limit, size_t step, size_t joint) {
    tb_clip_t clips[2] = {{.limit = limit}, {.limit = limit}};
    const tb_str_t parts[2] = {{text.ptr, joint}, tb_str_skip(text, joint)};
    for (size_t i = 0; i < 2; i++) {
        for (size_t at = 0; at < parts[i].len; at += step) {
            const size_t rest = parts[i].len - at;
            tb_clip_add(&clips[i], (tb_str_t){parts[i].ptr + at, rest < step ? rest : step});
        }
    }
    tb_clip_join(&clips[0], &clips[1]);
    return tb_clip_finish(&clips[0], ((tb_test_t *)*state)->pool);
}

#define TEN "0123456789"
#define FIFTY TEN TEN TEN TEN TEN

static void test_the_marker_counts_and_the_head_gets_two_fifths(void **state) {
    assert_str(clipped(state, TB_STR(FIFTY), 50, 7, 0), FIFTY);
    assert_str(clipped(state, TB_STR(FIFTY), 43, 7, 0),
               "0123\n[...truncated 40 characters...]\n456789");
    assert_str(clipped(state, TB_STR(FIFTY FIFTY TEN), 43, 7, 0),
               "012\n[...truncated 101 characters...]\n456789");
    assert_str(clipped(state, TB_STR(FIFTY), 1, 7, 0), "\n[...truncated 50 characters...]\n");
}

static void test_no_limit_splits_a_character_and_no_chunking_changes_the_result(void **state) {
    const char unit[] = "a\xc3\xa9\xe2\x82\xac\xf0\x9f\x98\x80\xff\xe2\x82z";
    tb_buf_t buf = {0};
    for (int i = 0; i < 20; i++)
        tb_buf_puts(&buf, unit);
    const tb_str_t text = tb_buf_str(&buf);
    for (size_t limit = 34; limit < 180; limit++) {
        const tb_str_t whole = clipped(state, text, limit, text.len, 0);
        size_t chars = 0;
        for (size_t i = 0; i < whole.len; i++)
            chars += !tb_utf8_is_continuation(whole.ptr[i]);
        assert_true(tb_utf8_valid(whole) && chars <= limit);
        assert_int_equal(tb_str_has(whole, "truncated"), limit < 160);
        for (size_t step = 1; step <= 20; step++)
            assert_str(clipped(state, text, limit, step, step * strlen(unit)), whole.ptr);
    }
    tb_buf_free(&buf);
}

/* ---- The client, over a transport that fails every turn with the same error ---- */

static struct {
    const tb_runtime_transport_handlers_t *handlers;
    tb_timer_t *reply;
    tb_turn_error_t error;
    uint64_t number;
    unsigned turns, connects, refused_turns;
} peer;

static void accept_link(const tb_runtime_transport_handlers_t *handlers, bool is_busy) {
    assert_true(is_busy);
    peer.connects++;
    peer.handlers = handlers;
    handlers->up();
}

static void take_turn(uint64_t number, const tb_request_t *request) {
    assert_str(request->request_id, "step");
    peer.number = number;
    peer.turns++;
    tb_timer_set(peer.reply, 0);
}

static void reply(void *unused) {
    (void)unused;
    peer.handlers->failed(peer.number, &peer.error,
                          peer.turns <= peer.refused_turns ? TB_FAILURE_TEMPORARY
                                                           : TB_FAILURE_PLAIN);
}

static void close_link(void) {
    tb_timer_free(peer.reply);
}

static void on_failed(tb_pending_turn_t *turn, const tb_turn_error_t *error) {
    (void)turn;
    assert_int_equal(error->kind, peer.error.kind);
    tb_loop_stop();
}

static void on_waited(void *turn) {
    assert_int_equal(peer.connects, 1);
    tb_runtime_client_send(turn);
}

static unsigned count_turns(tb_error_kind_t kind, unsigned refused_turns) {
    static const tb_runtime_transport_t transport = {.peer = "the test",
                                                     .refusals_max = 1,
                                                     .connect = accept_link,
                                                     .turn = take_turn,
                                                     .close = close_link};
    memset(&peer, 0, sizeof peer);
    peer.error.kind = kind;
    peer.refused_turns = refused_turns;
    peer.reply = tb_timer_new(reply, NULL);
    tb_pending_turn_t turn = {.request.request_id = TB_STR("step"), .failed = on_failed};
    tb_timer_t *wait = tb_timer_new(on_waited, &turn);
    tb_runtime_client_open(&transport, &(tb_runtime_client_handlers_t){0});
    tb_runtime_client_set_busy(true);
    tb_timer_set(wait, 10);
    tb_loop_run();
    tb_timer_free(wait);
    tb_runtime_client_close();
    return peer.turns;
}

static void test_only_some_errors_are_retried_and_retries_are_limited(void **state) {
    (void)state;
    assert_int_equal(count_turns(TB_ERROR_TOO_LONG, 0), 1 + TB_RETRIES_MAX);
    assert_int_equal(count_turns(TB_ERROR_THINKING, 0), 1 + TB_RETRIES_MAX);
    assert_int_equal(count_turns(TB_ERROR_INPUT, 0), 1);
    assert_int_equal(count_turns(TB_ERROR_OTHER, 1), 2);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_the_marker_counts_and_the_head_gets_two_fifths),
        TB_TEST(test_no_limit_splits_a_character_and_no_chunking_changes_the_result),
        TB_TEST(test_only_some_errors_are_retried_and_retries_are_limited),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
