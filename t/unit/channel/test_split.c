/* A reply's parts. */
#include "channel/split.h"
#include "core/buf.h"
#include "core/utf8.h"
#include "support/unit.h"

#include <stdlib.h>

#define MOST 500

/* Two kinds of heavy character, as UTF-16 and escapes make them. */
static size_t weigh(uint32_t code) {
    return code == '&' ? 5 : code > 0xffff ? 2 : 1;
}

static size_t weight_of(tb_str_t text) {
    size_t weight = 0;
    for (uint32_t code; text.len > 0; weight += weigh(code))
        text = tb_str_skip(text, tb_utf8_next(text, &code));
    return weight;
}

static tb_str_t repeat(tb_pool_t *pool, const char *piece, size_t times) {
    tb_buf_t out = {0};
    while (times-- > 0)
        tb_buf_puts(&out, piece);
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return text;
}

static void test_text_that_fits_is_left_as_it_is(void **state) {
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    const char *const texts[] = {"a\n\n  b", "```c\nx\n```\ny", repeat(pool, "x", MOST).ptr};
    size_t count;
    for (size_t i = 0; i < TB_COUNT(texts); i++) {
        assert_str(*tb_split(pool, tb_str(texts[i]), MOST, weigh, &count), texts[i]);
        assert_int_equal(count, 1);
    }
    tb_split(pool, TB_STR(" \n\n"), MOST, weigh, &count);
    assert_int_equal(count, 0);
}

static void test_a_block_that_fits_a_part_is_not_cut(void **state) {
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    const tb_str_t block = tb_pool_printf(pool, "```sh\n%s```", repeat(pool, "echo\n", 90).ptr);
    size_t count;
    const tb_str_t *parts =
        tb_split(pool, tb_pool_printf(pool, "%s\n%s", repeat(pool, "word ", 20).ptr, block.ptr),
                 MOST, weigh, &count);
    assert_int_equal(count, 2);
    assert_str(parts[1], block.ptr);
}

static void test_no_part_ends_with_an_empty_block(void **state) {
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    const tb_str_t text = tb_pool_printf(pool, "Here:\n```\n%s\n```", repeat(pool, "x", 600).ptr);
    size_t count;
    const tb_str_t *parts = tb_split(pool, text, MOST, weigh, &count);
    assert_int_equal(count, 3);
    assert_str(parts[0], "Here:");
}

static void test_a_block_that_is_never_closed_stays_within_the_limit(void **state) {
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    for (size_t len = MOST - 12; len <= MOST; len++) {
        const tb_str_t text = tb_pool_printf(pool, "%s\n```\n\n", repeat(pool, "x", len).ptr);
        size_t count;
        assert_in_range(tb_split(pool, text, MOST, weigh, &count)->len, len, MOST);
    }
}

static void test_a_fence_may_have_a_title(void **state) {
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    const char *fence = "```python title=\"src/a/rather/long/path/to/the/module.py\"\n";
    const tb_str_t text =
        tb_pool_printf(pool, "%s%s```\nDone.", fence, repeat(pool, "pass\n", 120).ptr);
    size_t count;
    const tb_str_t *parts = tb_split(pool, text, MOST, weigh, &count);
    assert_int_equal(count, 2);
    assert_str(parts[0],
               tb_pool_printf(pool, "%s%s```", fence, repeat(pool, "pass\n", 87).ptr).ptr);
    assert_str(parts[1],
               tb_pool_printf(pool, "%s%s```\nDone.", fence, repeat(pool, "pass\n", 33).ptr).ptr);
}

/* Appends what is neither a fence nor white space, and returns the number of fences. */
static size_t distil(tb_buf_t *out, tb_str_t text) {
    size_t fences = 0;
    for (tb_str_t line; tb_str_next_line(&text, &line);) {
        const bool is_fence = tb_str_starts(line, "```");
        fences += is_fence;
        for (size_t i = 0; !is_fence && i < line.len; i++)
            if (line.ptr[i] != ' ')
                tb_buf_add(out, (tb_str_t){line.ptr + i, 1});
    }
    return fences;
}

static void draw_lines(tb_buf_t *text, tb_pool_t *pool, unsigned *seed) {
    static const char *const pieces[] = {"word ",    "x",      "&", "\xf0\x9f\x98\x80",
                                         "\xc3\xa9", "line\n", "\n"};
    for (int i = rand_r(seed) % 4; i >= 0; i--)
        tb_buf_add(text, repeat(pool, pieces[(size_t)rand_r(seed) % TB_COUNT(pieces)],
                                (size_t)rand_r(seed) % (i % 2 ? 600 : 60)));
    tb_buf_puts(text, "\n");
}

static void test_any_text_keeps_its_words_and_fences_within_the_limit(void **state) {
    (void)state;
    for (unsigned round = 0; round < 2000; round++) {
        tb_pool_t *pool = tb_pool_new();
        tb_buf_t text = {0}, wanted = {0}, got = {0};
        unsigned seed = round;
        for (int i = rand_r(&seed) % 4; i >= 0; i--) {
            const bool is_code = rand_r(&seed) % 2;
            tb_buf_puts(&text, is_code ? "```python\n" : "");
            draw_lines(&text, pool, &seed);
            tb_buf_puts(&text, is_code ? "```\n" : "");
        }
        size_t count;
        const tb_str_t *parts = tb_split(pool, tb_buf_str(&text), MOST, weigh, &count);
        for (size_t i = 0; i < count; i++)
            if (!tb_utf8_valid(parts[i]) || tb_utf8_blank(parts[i]) || weight_of(parts[i]) > MOST ||
                distil(&got, parts[i]) % 2 != 0)
                fail_msg("seed %u, part %zu: %s", round, i, parts[i].ptr);
        distil(&wanted, tb_buf_str(&text));
        if (!tb_str_eq(tb_buf_str(&got), tb_buf_str(&wanted)))
            fail_msg("seed %u: the text has changed", round);
        tb_buf_free(&text);
        tb_buf_free(&wanted);
        tb_buf_free(&got);
        tb_pool_free(pool);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_text_that_fits_is_left_as_it_is),
        TB_TEST(test_a_block_that_fits_a_part_is_not_cut),
        TB_TEST(test_no_part_ends_with_an_empty_block),
        TB_TEST(test_a_block_that_is_never_closed_stays_within_the_limit),
        TB_TEST(test_a_fence_may_have_a_title),
        TB_TEST(test_any_text_keeps_its_words_and_fences_within_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
