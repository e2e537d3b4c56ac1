#include "core/log.h"
#include "store/logfile.h"
#include "support/log_sync.h"
#include "support/unit.h"

#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#define THREE "{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n"

static tb_err_t err;

/* As a worker that has just started would. */
static bool append_after(const tb_test_t *test, tb_chain_t chain, const char *records) {
    tb_logfile_t *log = tb_logfile_new(tb_test_path(test, "log"));
    const bool ok = tb_logfile_write(log, chain, tb_str(records), &err) == TB_LOG_DONE &&
                    sync_logfile(log, &err);
    tb_logfile_free(log);
    return ok;
}

static tb_chain_t end_of(const tb_test_t *test) {
    tb_logfile_t *log = tb_logfile_new(tb_test_path(test, "log"));
    assert_int_equal(tb_logfile_read(log, UINT64_MAX, NULL, &err), TB_LOG_DONE);
    const tb_chain_t chain = tb_logfile_chain(log);
    tb_logfile_free(log);
    return chain;
}

static bool append(const tb_test_t *test, const char *records) {
    return append_after(test, end_of(test), records);
}

static tb_log_status_t load(const tb_test_t *test, uint64_t after, tb_str_t *lines) {
    tb_logfile_t *log = tb_logfile_new(tb_test_path(test, "log"));
    tb_buf_t out = {0};
    tb_log_status_t status;
    while ((status = tb_logfile_read(log, after, &out, &err)) == TB_LOG_MORE)
        continue;
    *lines = tb_pool_copy(test->pool, tb_buf_str(&out));
    tb_buf_free(&out);
    tb_logfile_free(log);
    return status;
}

static tb_str_t three_lines(const tb_test_t *test) {
    assert_true(append(test, THREE));
    return tb_test_read(test, "log");
}

static void test_each_line_names_the_hash_of_the_one_before(void **state) {
    tb_test_write(*state, "log", TB_STR("\"abc\""));
    assert_true(append(*state, "{\"n\":2}\n"));
    assert_str(tb_test_read(*state, "log"),
               "\"abc\"\n{\"n\":2,\"seq\":2,\"prev\":"
               "\"6cc43f858fbb763301637b5af970e2a46b46f461f27e5a0f41e009c59b827b25\"}\n");
}

static void test_an_append_cut_at_any_byte_and_sent_again_is_stored_once(void **state) {
    const tb_str_t whole = three_lines(*state);
    for (size_t cut = 0; cut <= whole.len; cut++) {
        tb_test_write(*state, "log", (tb_str_t){whole.ptr, cut});
        assert_true(append_after(*state, tb_chain_start(), THREE));
        assert_str(tb_test_read(*state, "log"), whole.ptr);
    }
}

static void test_a_torn_line_is_kept_beside_the_log(void **state) {
    tb_test_write(*state, "log", TB_STR("{\"n\":1}\n{\"n\"\0\0\0"));
    tb_str_t lines;
    assert_int_equal(load(*state, 0, &lines), TB_LOG_DONE);
    assert_str(lines, "{\"n\":1}\n");
    assert_str(tb_test_read(*state, "log"), "{\"n\":1}\n");
    assert_true(tb_str_eq(tb_test_read(*state, "log.torn"), TB_STR("{\"n\"\0\0\0\n")));
}

#define TURN "{\"event\":\"turn\"}\n"
#define QUESTION "{\"role\":\"user\",\"prev\":\"\"}\n"
#define ANSWER "{\"role\":\"assistant\",\"stop_reason\":\"end_turn\",\"prev\":\"\"}\n"

static void test_only_what_a_crash_leaves_of_the_last_append_is_torn(void **state) {
    const struct {
        tb_str_t tail;
        bool is_torn;
    } cases[] = {
        {TB_STR("\0\0\n" QUESTION), true},
        {TB_STR("7\n\1\n" QUESTION), true},
        {TB_STR("{\"a\":\"\0\"}\n" QUESTION QUESTION), true},
        {TB_STR("text\n\n\1\n7\n" QUESTION "{\"ro"), true},
        {TB_STR("\0\0\n" QUESTION ANSWER), false},
        {TB_STR("\0\0\n" TURN), false},
        {TB_STR("\0\0\n{\"role\":\"user\"}\n"), false}, /* The original's. */
        {TB_STR("text\n" QUESTION), false},
        {TB_STR("{\n  \"role\": \"user\"\n}\n"), false},
    };
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        tb_buf_t file = {0};
        tb_buf_puts(&file, TURN);
        tb_buf_add(&file, cases[i].tail);
        tb_test_write(test, "log", tb_buf_str(&file));
        tb_test_write(test, "log.torn", TB_STR(""));
        tb_str_t lines;
        const tb_log_status_t status = load(test, 0, &lines);
        assert_int_equal(status == TB_LOG_DONE && tb_str_is(lines, TURN), cases[i].is_torn);
        assert_true(tb_str_eq(tb_test_read(test, "log"),
                              cases[i].is_torn ? TB_STR(TURN) : tb_buf_str(&file)));
        assert_int_equal(tb_test_read(test, "log.torn").len >= cases[i].tail.len, cases[i].is_torn);
        tb_buf_free(&file);
    }
}

static void test_an_edit_at_any_byte_before_the_last_line_is_damage(void **state) {
    const tb_test_t *test = *state;
    const tb_str_t whole = three_lines(test);
    const size_t second_ends = (size_t)(strstr(whole.ptr, "\n{\"n\":3") - whole.ptr);
    for (size_t at = 0; at < second_ends; at++) {
        tb_str_t edited = tb_pool_copy(test->pool, whole), lines;
        ((char *)edited.ptr)[at] ^= 1;
        tb_test_write(test, "log", edited);
        assert_int_equal(load(test, 0, &lines), TB_LOG_DAMAGED);
        assert_true(tb_str_eq(tb_test_read(test, "log"), edited));
    }
}

static void test_line_ends_blank_lines_and_a_bom_break_no_chain(void **state) {
    const tb_test_t *test = *state;
    tb_str_t rest = three_lines(test), saved = TB_STR("\xef\xbb\xbf"), lines;
    for (tb_str_t line; tb_str_next_line(&rest, &line);)
        saved = tb_pool_printf(test->pool, "%s%.*s\r\n \r\n", saved.ptr, TB_FMT(line));
    tb_test_write(test, "log", saved);
    assert_true(append(test, "{\"n\":4}\n"));
    assert_int_equal(load(test, 6, &lines), TB_LOG_DONE);
    assert_true(tb_str_starts(lines, "{\"n\":4,\"seq\":4,"));
}

static void test_a_file_in_another_form_is_never_taken_for_a_torn_line(void **state) {
    const tb_str_t files[] = {TB_STR("\xff\xfe{\0}\0"), TB_STR("{\0\"\0"), TB_STR("{}\r{}\r"),
                              TB_STR("\x1f\x8b")};
    for (size_t i = 0; i < TB_COUNT(files); i++) {
        tb_test_write(*state, "log", files[i]);
        tb_str_t lines;
        assert_int_equal(load(*state, 0, &lines), TB_LOG_DAMAGED);
        assert_true(tb_str_eq(tb_test_read(*state, "log"), files[i]));
    }
}

static void test_a_long_log_comes_whole_in_steps(void **state) {
    const tb_test_t *test = *state;
    tb_buf_t records = {0};
    for (int i = 0; i < 40; i++)
        tb_buf_printf(&records, "{\"n\":\"%0*d\"}\n", i * 4099, i);
    tb_buf_add(&records, TB_STR("\0"));
    assert_true(append(test, records.data));
    tb_buf_free(&records);
    tb_str_t lines;
    assert_int_equal(load(test, 0, &lines), TB_LOG_DONE);
    assert_true(lines.len > 3 * TB_MIB && tb_str_eq(lines, tb_test_read(test, "log")));
}

static void test_a_disk_that_fills_at_any_byte_leaves_the_log_as_it_was(void **state) {
    const tb_str_t before = three_lines(*state);
    struct rlimit usual;
    getrlimit(RLIMIT_FSIZE, &usual);
    signal(SIGXFSZ, SIG_IGN);
    for (size_t room = 0;; room++) {
        setrlimit(RLIMIT_FSIZE, &(struct rlimit){before.len + room, usual.rlim_max});
        const bool ok = append(*state, THREE);
        setrlimit(RLIMIT_FSIZE, &usual);
        assert_int_equal(ok, room == before.len);
        if (ok)
            break;
        assert_has(tb_str(err.text), "make room");
        assert_str(tb_test_read(*state, "log"), before.ptr);
    }
}

static void test_a_file_that_changed_meanwhile_is_not_appended_to(void **state) {
    three_lines(*state);
    tb_logfile_t *log = tb_logfile_new(tb_test_path(*state, "log"));
    assert_int_equal(tb_logfile_read(log, 3, NULL, &err), TB_LOG_DONE);
    const tb_chain_t chain = tb_logfile_chain(log);
    assert_true(append(*state, "{\"other\":4}\n"));
    assert_int_equal(tb_logfile_write(log, chain, TB_STR(THREE), &err), TB_LOG_CHANGED);
    tb_logfile_free(log);
    assert_false(append_after(*state, chain, THREE));
    assert_has(tb_str(err.text), "changed by another program");
}

static void test_a_shared_directory_that_was_removed_is_made_again(void **state) {
    tb_log_dir_t dir = {0};
    for (int i = 0; i < 2; i++) {
        tb_logfile_t *log = tb_logfile_new(tb_test_path(*state, "dir/log"));
        tb_logfile_share_dir(log, &dir);
        assert_int_equal(tb_logfile_write(log, tb_chain_start(), TB_STR(THREE), &err), TB_LOG_DONE);
        assert_true(sync_logfile(log, &err));
        tb_logfile_free(log);
        assert_int_equal(remove(tb_test_path(*state, "dir/log")), 0);
        assert_int_equal(remove(tb_test_path(*state, "dir")), 0);
    }
}

/* ---- Format 2 ---- */

static tb_log_status_t write_marked(tb_logfile_t *log, uint64_t writer, uint64_t number) {
    return tb_logfile_write_marked(log, tb_chain_start(), (tb_append_id_t){writer, number},
                                   TB_STR("{\"a\":{\"b\":1,\"append\":\"a-9\"}}\n"), &err);
}

/* Writer 0xa's appends `first` to `last`, with one sync, as a worker that has just started. */
static void append_marked(const tb_test_t *test, uint64_t first, uint64_t last) {
    tb_logfile_t *log = tb_logfile_new(tb_test_path(test, "log"));
    for (uint64_t number = first; number <= last; number++)
        assert_int_equal(write_marked(log, 0xa, number), TB_LOG_DONE);
    assert_true(sync_logfile(log, &err));
    tb_logfile_free(log);
}

static void test_a_line_says_which_append_it_is_and_what_was_synced(void **state) {
    tb_logfile_t *log = tb_logfile_new(tb_test_path(*state, "log"));
    for (uint64_t number = 1; number <= 3; number++) {
        assert_int_equal(write_marked(log, 0xa, number), TB_LOG_DONE);
        assert_true(number == 1 || sync_logfile(log, &err));
    }
    tb_logfile_free(log);
    const tb_str_t text = tb_test_read(*state, "log");
    assert_has(text, "},\"append\":\"000000000000000a-1\",\"synced\":0,\"seq\":1,\"prev\":\"000");
    assert_has(text, "-2\",\"synced\":0,\"seq\":2,");
    assert_has(text, "-3\",\"synced\":2,\"seq\":3,");
}

static void test_appends_cut_at_any_byte_and_sent_again_are_stored_once(void **state) {
    append_marked(*state, 1, 3);
    const tb_str_t whole = tb_test_read(*state, "log");
    for (size_t cut = 0; cut <= whole.len; cut++) {
        tb_test_write(*state, "log", (tb_str_t){whole.ptr, cut});
        append_marked(*state, 1, 3);
        assert_int_equal(end_of(*state).seq, 3);
        assert_int_equal(tb_test_read(*state, "log").len, whole.len);
    }
}

static void test_an_append_is_refused_unless_the_one_before_it_ends_the_file(void **state) {
    append_marked(*state, 1, 2);
    const tb_str_t before = tb_test_read(*state, "log");
    const tb_append_id_t ids[] = {{0xa, 4}, {0xb, 1}, {0xb, 2}, {0xb, 3}};
    for (size_t i = 0; i < TB_COUNT(ids); i++) {
        tb_logfile_t *log = tb_logfile_new(tb_test_path(*state, "log"));
        assert_int_equal(write_marked(log, ids[i].writer, ids[i].number), TB_LOG_CHANGED);
        tb_logfile_free(log);
        assert_str(tb_test_read(*state, "log"), before.ptr);
    }
}

static void test_a_zero_is_torn_only_where_no_later_line_says_synced(void **state) {
    const tb_test_t *test = *state;
    append_marked(test, 1, 2);
    const tb_str_t synced = tb_test_read(test, "log");
    append_marked(test, 3, 5);
    const tb_str_t whole = tb_test_read(test, "log");
    for (size_t at = 0; at < whole.len; at++) {
        tb_str_t spoiled = tb_pool_copy(test->pool, whole), lines;
        ((char *)spoiled.ptr)[at] = '\0';
        tb_test_write(test, "log", spoiled);
        /* The last synced newline may have been missing, and then came with the later lines. */
        const bool is_torn = at >= synced.len - 1;
        assert_int_equal(load(test, 0, &lines), is_torn ? TB_LOG_DONE : TB_LOG_DAMAGED);
        assert_true(is_torn ? tb_str_starts(lines, synced.ptr)
                            : tb_str_eq(tb_test_read(test, "log"), spoiled));
    }
}

static void test_damage_is_not_torn_if_the_first_sync_or_a_repair_followed(void **state) {
    const struct {
        tb_str_t file;
        bool is_torn;
    } cases[] = {
        {TB_STR("\0\n{\"synced\":0}\n"), true},
        {TB_STR("\0\n{\"synced\":0}\n{\"synced\":1}\n"), false},
        {TB_STR("\0\n{\"synced\":0}\n{\"event\":\"repaired\"}\n"), false},
        {TB_STR("an edit\n{\"synced\":0}\n"), false},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        tb_test_write(*state, "log", cases[i].file);
        tb_str_t lines;
        load(*state, 0, &lines);
        assert_int_equal(tb_test_read(*state, "log").len, cases[i].is_torn ? 0 : cases[i].file.len);
    }
}

int main(void) {
    tb_log_set_level(TB_ERROR);
    const struct CMUnitTest tests[] = {
        TB_TEST(test_each_line_names_the_hash_of_the_one_before),
        TB_TEST(test_an_append_cut_at_any_byte_and_sent_again_is_stored_once),
        TB_TEST(test_a_torn_line_is_kept_beside_the_log),
        TB_TEST(test_only_what_a_crash_leaves_of_the_last_append_is_torn),
        TB_TEST(test_an_edit_at_any_byte_before_the_last_line_is_damage),
        TB_TEST(test_line_ends_blank_lines_and_a_bom_break_no_chain),
        TB_TEST(test_a_file_in_another_form_is_never_taken_for_a_torn_line),
        TB_TEST(test_a_long_log_comes_whole_in_steps),
        TB_TEST(test_a_disk_that_fills_at_any_byte_leaves_the_log_as_it_was),
        TB_TEST(test_a_file_that_changed_meanwhile_is_not_appended_to),
        TB_TEST(test_a_shared_directory_that_was_removed_is_made_again),
        TB_TEST(test_a_line_says_which_append_it_is_and_what_was_synced),
        TB_TEST(test_appends_cut_at_any_byte_and_sent_again_are_stored_once),
        TB_TEST(test_an_append_is_refused_unless_the_one_before_it_ends_the_file),
        TB_TEST(test_a_zero_is_torn_only_where_no_later_line_says_synced),
        TB_TEST(test_damage_is_not_torn_if_the_first_sync_or_a_repair_followed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
