#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "store/answer_file.h"
#include "store/answers.h"
#include "support/unit.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_NAME "answers.jsonl"
#define FAILED "(failed)"

static tb_answers_t *answers;
static char found[TB_CONVERSATION_SIZE];
static unsigned replies;

static void on_found(uint64_t id, const char *conversation) {
    assert_int_equal(id, 7);
    tb_str_copy(found, sizeof found, tb_str(conversation ? conversation : FAILED));
    replies++;
}

static void restart(const tb_test_t *test) {
    if (answers)
        tb_answers_free(answers);
    answers = tb_answers_new(test->dir, on_found);
}

static void run_loop(void) {
    event_base_loop(tb_loop(), 0);
}

static void run_one_step(void) {
    event_base_loop(tb_loop(), EVLOOP_ONCE);
}

static tb_answer_key_t key_of(unsigned number) {
    tb_answer_key_t key;
    snprintf(key.hex, sizeof key.hex, "%032x", number);
    return key;
}

static tb_str_t ending(const tb_test_t *test, unsigned first, unsigned count) {
    tb_buf_t line = {0};
    tb_buf_puts(&line, "{\"role\":\"assistant\",\"v\":2,\"keys\":[");
    for (unsigned i = 0; i < count; i++)
        tb_buf_printf(&line, "%s\"%s\"", i ? "," : "", key_of(first + i).hex);
    tb_buf_puts(&line, "]}\n");
    const tb_str_t copy = tb_pool_copy(test->pool, tb_buf_str(&line));
    tb_buf_free(&line);
    return copy;
}

static void add_to_log(const tb_test_t *test, const char *name, tb_str_t lines) {
    char path[PATH_MAX];
    tb_log_path(path, test->dir, name);
    assert_true(tb_dir_make(tb_test_path(test, "conversations"), &(tb_err_t){0}));
    assert_true(tb_file_write(path, O_CREAT | O_APPEND, lines, false));
}

/* As the log worker does. */
static void store(const tb_test_t *test, const char *name, tb_str_t record) {
    add_to_log(test, name, record);
    tb_answers_note(answers, name, record);
    tb_answers_flush(answers);
}

static const char *find_first(unsigned first, unsigned second) {
    const tb_answer_key_t keys[] = {key_of(first), key_of(second)};
    replies = 0;
    tb_answers_find(answers, 7, TB_BYTES_OF(keys));
    run_loop();
    assert_int_equal(replies, 1);
    return found;
}

static const char *find(unsigned number) {
    return find_first(number, number);
}

static bool exists(const tb_test_t *test, const char *name) {
    return access(tb_test_path(test, name), F_OK) == 0;
}

/* Takes several steps to scan. */
static void write_long_log(const tb_test_t *test, const char *name) {
    const tb_str_t filler = tb_pool_printf(test->pool, "{\"v\":2,\"text\":\"%500000s\"}\n", "");
    for (int i = 0; i < 8; i++)
        add_to_log(test, name, filler);
}

static void test_the_first_key_that_one_conversation_has_is_found(void **state) {
    restart(*state);
    store(*state, "a", ending(*state, 1, 2));
    store(*state, "b", ending(*state, 2, 2));
    store(*state, "b", ending(*state, 3, 1));
    store(*state, "default", ending(*state, 4, 1));
    for (int pass = 0; pass < 3; pass++) {
        assert_string_equal(find_first(1, 3), "a");
        assert_string_equal(find_first(2, 3), "b");
        assert_string_equal(find_first(9, 4), "default");
        assert_string_equal(find_first(2, 9), "");
        restart(*state);
        if (pass == 1)
            assert_int_equal(unlink(tb_test_path(*state, FILE_NAME)), 0);
    }
}

static void test_a_key_becomes_ambiguous_after_it_was_found(void **state) {
    restart(*state);
    store(*state, "a", ending(*state, 1, 1));
    assert_string_equal(find(1), "a");
    store(*state, "b", ending(*state, 1, 1));
    store(*state, "a", ending(*state, 1, 1));
    assert_string_equal(find(1), "");
}

static void test_keys_that_differ_only_in_what_the_table_leaves_out_are_told_apart(void **state) {
    restart(*state);
    store(*state, "a", TB_STR("{\"v\":2,\"keys\":[\"a0000000000000000000000000000001\"]}\n"));
    assert_string_equal(find(1), "");
    store(*state, "b", ending(*state, 1, 1));
    assert_string_equal(find(1), "b");
}

static void test_an_answer_may_have_thousands_of_keys(void **state) {
    restart(*state);
    assert_string_equal(find(1), "");
    store(*state, "a", ending(*state, 1, 3000));
    for (unsigned i = 1; i <= 3000; i++)
        assert_string_equal(find(i), "a");
}

static void test_only_a_records_own_keys_make_the_file(void **state) {
    restart(*state);
    store(*state, "a",
          tb_pool_printf(((tb_test_t *)*state)->pool,
                         "{\"v\":2,\"pieces\":[{\"keys\":[\"%s\"]}]}\n", key_of(1).hex));
    store(*state, "a.router", ending(*state, 2, 1));
    run_loop();
    assert_false(exists(*state, FILE_NAME));
    assert_string_equal(find_first(1, 2), "");
}

static void test_a_file_cut_or_garbled_at_any_byte_is_rebuilt(void **state) {
    const tb_test_t *test = *state;
    restart(test);
    store(test, "a", ending(test, 1, 1));
    store(test, "b", ending(test, 2, 1));
    run_loop();
    const tb_str_t whole = tb_test_read(test, FILE_NAME);
    for (size_t at = 0; at < 2 * whole.len; at++) {
        tb_str_t spoiled = tb_pool_copy(test->pool, whole);
        if (at >= whole.len)
            ((char *)spoiled.ptr)[at - whole.len] = '\0';
        else if (at == 0 || whole.ptr[at - 1] != '\n')
            spoiled.len = at;
        tb_test_write(test, FILE_NAME, spoiled);
        restart(test);
        assert_string_equal(find(2), "b");
        assert_string_equal(find(1), "a");
    }
}

static void test_a_file_that_is_spoiled_or_deleted_while_in_use_is_rebuilt(void **state) {
    const tb_test_t *test = *state;
    restart(test);
    store(test, "a", ending(test, 1, 1));
    assert_string_equal(find(1), "a");
    const int size = (int)tb_test_read(test, FILE_NAME).len;
    tb_test_write(test, FILE_NAME, tb_pool_printf(test->pool, "%*s", size, ""));
    assert_string_equal(find(1), "a");
    assert_int_equal(unlink(tb_test_path(test, FILE_NAME)), 0);
    store(test, "b", ending(test, 2, 1));
    assert_string_equal(find(1), "a");
    assert_string_equal(find(2), "b");
}

static void test_a_rebuild_skips_format_1_and_passes_over_damage(void **state) {
    const tb_test_t *test = *state;
    add_to_log(test, "own", TB_STR("{\"event\":\"turn\",\"v\":1}\n"));
    add_to_log(test, "own", ending(test, 1, 1));
    add_to_log(test, "damaged", TB_STR("\0\0\n{\"event\":\"repaired\",\"v\":1}\n"));
    add_to_log(test, "damaged", ending(test, 2, 1));
    tb_test_write(test, "conversations/a.ndjson.damaged", ending(test, 3, 1));
    tb_test_write(test, "conversations/dir.ndjson/file", TB_STR(""));
    restart(test);
    assert_string_equal(find_first(1, 3), "");
    assert_string_equal(find(2), "damaged");
}

static void test_keys_that_come_during_a_rebuild_are_kept(void **state) {
    write_long_log(*state, "long");
    restart(*state);
    store(*state, "default", ending(*state, 1, 1));
    run_one_step();
    assert_false(exists(*state, FILE_NAME));
    store(*state, "default", ending(*state, 2, 1));
    assert_string_equal(find(2), "default");
    assert_string_equal(find(1), "default");
}

static void test_a_rebuild_that_was_cut_short_starts_again(void **state) {
    write_long_log(*state, "long");
    restart(*state);
    store(*state, "long", ending(*state, 1, 1));
    run_one_step();
    assert_true(exists(*state, FILE_NAME ".partial"));
    restart(*state);
    assert_string_equal(find(1), "long");
    assert_false(exists(*state, FILE_NAME ".partial"));
}

static void test_a_lookup_fails_while_the_file_cannot_be_made(void **state) {
    const tb_test_t *test = *state;
    assert_int_equal(mkdir(tb_test_path(test, FILE_NAME), 0700), 0);
    restart(test);
    store(test, "a", ending(test, 1, 1));
    assert_string_equal(find(1), FAILED);
    assert_int_equal(rmdir(tb_test_path(test, FILE_NAME)), 0);
    assert_string_equal(find(1), "a");
}

static void test_only_so_many_lookups_wait(void **state) {
    restart(*state);
    replies = 0;
    const tb_answer_key_t key = key_of(1);
    for (unsigned i = 0; i <= TB_LOOKUPS_WAITING_MAX; i++)
        tb_answers_find(answers, 7, TB_BYTES_OF(key));
    assert_int_equal(replies, 1);
    assert_string_equal(found, FAILED);
    tb_answers_drop_lookups(answers);
    assert_string_equal(find(1), "");
}

/* Lines with no keys, so that the test is quick. */
static void fill(const tb_test_t *test, const char *conversation, size_t bytes) {
    const tb_str_t filler = tb_pool_printf(test->pool, "{\"conversation\":\"%s\",\"keys\":[]%*s}\n",
                                           conversation, 1400, "");
    const int fd = open(tb_test_path(test, FILE_NAME), O_WRONLY | O_APPEND | O_CLOEXEC);
    for (size_t size = 0; size < bytes; size += filler.len)
        assert_true(tb_write_all(fd, filler));
    tb_close(fd);
}

static void test_a_full_file_keeps_its_newer_half(void **state) {
    const tb_test_t *test = *state;
    restart(test);
    assert_string_equal(find(1), "");
    store(test, "first", ending(test, 1, 1));
    assert_string_equal(find(1), "first");
    fill(test, "x", TB_ANSWER_FILE_MAX - 4 * TB_KIB);
    store(test, "last", ending(test, 2, 200));
    assert_in_range(tb_test_read(test, FILE_NAME).len, TB_ANSWER_FILE_MAX / 2 - 2 * TB_KIB,
                    TB_ANSWER_FILE_MAX / 2 + TB_KIB);
    assert_string_equal(find(1), "");
    assert_string_equal(find(2), "last");
}

static void note(const tb_test_t *test, const char *conversation, unsigned first, unsigned count) {
    tb_answers_note(answers, conversation, ending(test, first, count));
    tb_answers_flush(answers);
}

static const char *find_for(const char *client, unsigned number) {
    const tb_answer_key_t given = key_of(number);
    const tb_answer_key_t key = tb_answer_key_for_client(tb_str(client), &given);
    tb_answers_find(answers, 7, TB_BYTES_OF(key));
    run_loop();
    return found;
}

static void test_a_busy_client_pushes_out_only_its_own_keys(void **state) {
    const tb_test_t *test = *state;
    restart(test);
    assert_string_equal(find(1), "");
    note(test, "old", 1, 1);
    note(test, "quiet/old", 1, 1);
    note(test, "busy/old", 1, 1);
    fill(test, "quiet/x", TB_ANSWER_FILE_MAX / 8);
    fill(test, "busy/x", TB_ANSWER_FILE_MAX / 8 * 7 - 4 * TB_KIB);
    note(test, "busy/new", 2, 200);
    assert_in_range(tb_test_read(test, FILE_NAME).len, TB_ANSWER_FILE_MAX / 2 - 2 * TB_KIB,
                    TB_ANSWER_FILE_MAX / 2 + TB_KIB);
    assert_string_equal(find(1), "old");
    assert_string_equal(find_for("quiet", 1), "quiet/old");
    assert_string_equal(find_for("busy", 1), "");
    assert_string_equal(find_for("busy", 2), "busy/new");
}

int main(void) {
    tb_log_set_level(TB_ERROR);
    const struct CMUnitTest tests[] = {
        TB_TEST(test_the_first_key_that_one_conversation_has_is_found),
        TB_TEST(test_a_key_becomes_ambiguous_after_it_was_found),
        TB_TEST(test_keys_that_differ_only_in_what_the_table_leaves_out_are_told_apart),
        TB_TEST(test_an_answer_may_have_thousands_of_keys),
        TB_TEST(test_only_a_records_own_keys_make_the_file),
        TB_TEST(test_a_file_cut_or_garbled_at_any_byte_is_rebuilt),
        TB_TEST(test_a_file_that_is_spoiled_or_deleted_while_in_use_is_rebuilt),
        TB_TEST(test_a_rebuild_skips_format_1_and_passes_over_damage),
        TB_TEST(test_keys_that_come_during_a_rebuild_are_kept),
        TB_TEST(test_a_rebuild_that_was_cut_short_starts_again),
        TB_TEST(test_a_lookup_fails_while_the_file_cannot_be_made),
        TB_TEST(test_only_so_many_lookups_wait),
        TB_TEST(test_a_full_file_keeps_its_newer_half),
        TB_TEST(test_a_busy_client_pushes_out_only_its_own_keys),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
