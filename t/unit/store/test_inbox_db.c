/* The inbox's file. */
#include "store/inbox_client.h"
#include "store/inbox_db.h"
#include "support/unit.h"

#include <sys/stat.h>
#include <unistd.h>

static tb_str_t read_afresh(const tb_test_t *test) {
    tb_inbox_db_t *db = tb_inbox_db_new(test->dir);
    tb_buf_t changes = {0};
    tb_err_t err;
    const bool ok = tb_inbox_db_read(db, &changes, &err);
    const tb_str_t text = tb_pool_copy(test->pool, ok ? tb_buf_str(&changes) : tb_str(err.text));
    tb_buf_free(&changes);
    tb_inbox_db_free(db);
    return text;
}

static bool store(tb_inbox_db_t *db, const char *changes) {
    return tb_inbox_db_write(db, tb_str(changes), &(tb_err_t){0});
}

static void test_keys_keep_their_order_and_repeats_do_no_harm(void **state) {
    const tb_test_t *test = *state;
    tb_inbox_db_t *db = tb_inbox_db_new(test->dir);
    for (int round = 0; round < 2; round++) {
        assert_true(store(db, "[[\"b\",1],[\"a\",2],[\"c\",3]]"));
        assert_true(store(db, "[[\"b\",{\"x\":4}],[\"a\",null],[\"never\",null]]"));
    }
    assert_false(store(db, "[[\"../a\",1]]"));
    assert_false(store(db, "[[\"a\",\n1]]"));
    tb_inbox_db_free(db);
    assert_str(read_afresh(test), "[[\"b\",{\"x\":4}],[\"c\",3]]");
}

static void test_a_line_cut_at_any_byte_counts_for_nothing(void **state) {
    const tb_test_t *test = *state;
    const tb_str_t first = TB_STR("{\"v\":1,\"changes\":[[\"a\",1]]}\n");
    const tb_str_t both =
        tb_pool_printf(test->pool, "%s{\"v\":1,\"changes\":[[\"a\",null],[\"b\",2]]}", first.ptr);
    for (size_t cut = first.len; cut <= both.len; cut++) {
        tb_test_write(test, "inbox.jsonl", (tb_str_t){both.ptr, cut});
        tb_inbox_db_t *db = tb_inbox_db_new(test->dir);
        assert_true(store(db, "[[\"c\",3]]"));
        tb_inbox_db_free(db);
        assert_str(read_afresh(test),
                   cut < both.len ? "[[\"a\",1],[\"c\",3]]" : "[[\"b\",2],[\"c\",3]]");
    }
}

static void test_a_damaged_line_is_set_aside_and_a_later_format_is_left_alone(void **state) {
    const tb_test_t *test = *state;
    tb_test_write(test, "inbox.jsonl",
                  TB_STR("{\"v\":1,\"chan\n{\"v\":1,\"changes\":[[\"a\",1]]}\r\n"));
    assert_str(read_afresh(test), "[[\"a\",1]]");
    assert_str(read_afresh(test), "[[\"a\",1]]");
    assert_str(tb_test_read(test, "inbox.jsonl.damaged"), "{\"v\":1,\"chan\n");
    tb_test_write(test, "inbox.jsonl", TB_STR("{\"v\":2}\n"));
    assert_has(read_afresh(test), "inbox.jsonl:1: written by a later version");
    assert_str(tb_test_read(test, "inbox.jsonl"), "{\"v\":2}\n");
}

static void test_what_failed_is_stored_with_the_next_that_works(void **state) {
    const tb_test_t *test = *state;
    const char *obstacle = tb_test_path(test, "inbox.jsonl.new");
    tb_inbox_db_t *db = tb_inbox_db_new(test->dir);
    assert_int_equal(mkdir(obstacle, 0700), 0);
    assert_false(store(db, "[[\"a\",1]]"));
    assert_int_equal(rmdir(obstacle), 0);
    assert_true(store(db, "[[\"b\",2]]"));
    tb_inbox_db_free(db);
    assert_str(read_afresh(test), "[[\"a\",1],[\"b\",2]]");
}

static void test_the_file_does_not_grow_with_what_has_gone(void **state) {
    const tb_test_t *test = *state;
    tb_inbox_db_t *db = tb_inbox_db_new(test->dir);
    const char *changes =
        tb_pool_printf(test->pool, "[[\"a\",\"%*s\"],[\"a\",null]]", 300000, "").ptr;
    for (int i = 0; i < 20; i++)
        assert_true(store(db, changes));
    tb_inbox_db_free(db);
    assert_true(tb_test_read(test, "inbox.jsonl").len < 2 * TB_MIB);
}

static void assert_fetched(tb_inbox_db_t *db, const char *key, const char *expected) {
    tb_buf_t value = {0};
    assert_true(tb_inbox_db_fetch(db, tb_str(key), &value, &(tb_err_t){0}));
    assert_str(tb_buf_str(&value), expected);
    tb_buf_free(&value);
}

static void test_large_content_is_fetched_whole_after_any_kind_of_write(void **state) {
    const tb_test_t *test = *state;
    const char *value =
        tb_pool_printf(test->pool, "{\"content\":\"%*s\",\"n\":1}", 300000, "x").ptr;
    const char *obstacle = tb_test_path(test, "inbox.jsonl.new");
    tb_test_write(
        test, "inbox.jsonl",
        tb_pool_printf(test->pool, "\xef\xbb\xbf{\"v\":1,\"changes\":[[\"a\",%s]]}\r\n", value));
    tb_inbox_db_t *db = tb_inbox_db_new(test->dir);
    assert_fetched(db, "a", value);
    assert_int_equal(mkdir(obstacle, 0700), 0);
    assert_false(store(db, tb_pool_printf(test->pool, "[[\"b\",%s]]", value).ptr));
    assert_fetched(db, "a", value);
    assert_int_equal(rmdir(obstacle), 0);
    assert_true(store(db, "[[\"a\",null]]"));
    assert_true(store(db, tb_pool_printf(test->pool, "[[\"c\",%s]]", value).ptr));
    assert_fetched(db, "a", "null");
    assert_fetched(db, "b", value);
    assert_fetched(db, "c", value);
    tb_inbox_db_free(db);
    assert_str(read_afresh(test), "[[\"b\",{\"n\":1,\"content_size\":300002}],"
                                  "[\"c\",{\"n\":1,\"content_size\":300002}]]");
}

static uint64_t stored;

static void on_restored(tb_str_t changes) {
    (void)changes;
}

static void on_stored(uint64_t number) {
    stored = number;
}

static void answer(bool is_done, uint64_t number) {
    tb_inbox_client_on_reply(NULL, &(tb_ipc_msg_t){is_done ? TB_IPC_DONE : TB_IPC_REFUSED,
                                                   .id = number, .body = TB_STR("[]")});
}

/* A log worker that could not load the file has kept nothing of the first. */
static void test_a_later_success_does_not_vouch_for_what_was_refused(void **state) {
    (void)state;
    static const tb_inbox_client_handlers_t handlers = {.restored = on_restored,
                                                        .stored = on_stored};
    static tb_ipc_t *worker;
    tb_inbox_client_init(&handlers);
    tb_inbox_client_link(&worker);
    answer(true, 0);
    tb_inbox_client_write(1, TB_STR("[]"));
    tb_inbox_client_write(2, TB_STR("[]"));
    answer(false, 1);
    answer(true, 2);
    assert_int_equal(stored, 0);
    answer(true, 1);
    answer(true, 2);
    assert_int_equal(stored, 2);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_keys_keep_their_order_and_repeats_do_no_harm),
        TB_TEST(test_a_line_cut_at_any_byte_counts_for_nothing),
        TB_TEST(test_a_damaged_line_is_set_aside_and_a_later_format_is_left_alone),
        TB_TEST(test_what_failed_is_stored_with_the_next_that_works),
        TB_TEST(test_the_file_does_not_grow_with_what_has_gone),
        TB_TEST(test_large_content_is_fetched_whole_after_any_kind_of_write),
        TB_TEST(test_a_later_success_does_not_vouch_for_what_was_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
