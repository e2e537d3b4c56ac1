#include "query/index_terms.h"

#include "query/words.h"

#include <inttypes.h>
#include <stdlib.h>

/* The database takes about a second to index this many. */
#define TERMS_MAX 100000

static int compare_terms(const void *a, const void *b) {
    const int32_t first = *(const int32_t *)a, second = *(const int32_t *)b;
    return (first > second) - (first < second);
}

/* Returns how many are left. */
static size_t remove_repeats(tb_terms_t *terms) {
    int32_t *all = (int32_t *)terms->terms.data;
    const size_t count = terms->terms.len / sizeof *all;
    if (count == 0)
        return 0;
    qsort(all, count, sizeof *all, compare_terms);
    size_t kept = 1;
    for (size_t i = 1; i < count; i++)
        if (all[i] != all[kept - 1])
            all[kept++] = all[i];
    terms->terms.len = kept * sizeof *all;
    return kept;
}

static void add_term(tb_terms_t *terms, int32_t term) {
    if (terms->is_huge)
        return;
    tb_buf_add(&terms->terms, TB_BYTES_OF(term));
    if (terms->terms.len == sizeof term * 2 * TERMS_MAX)
        terms->is_huge = remove_repeats(terms) > TERMS_MAX;
}

/* FNV-1a. A collision only costs a comparison. The stored terms depend on this staying as it is. */
static void add_hash(tb_terms_t *terms, unsigned char kind, tb_str_t value) {
    uint32_t hash = UINT32_C(2166136261) ^ kind;
    for (size_t i = 0; i < value.len; i++)
        hash = (hash ^ (unsigned char)value.ptr[i]) * UINT32_C(16777619);
    add_term(terms, (int32_t)(hash % INT32_MAX) + 1);
}

static void add_word(void *ctx, tb_str_t word) {
    tb_terms_t *terms = ctx;
    if (terms->words.len == 0)
        tb_buf_puts(&terms->words, " ");
    tb_buf_add(&terms->words, word);
    tb_buf_puts(&terms->words, " ");
    add_hash(terms, 0, word);
}

void tb_terms_add_text(tb_terms_t *terms, tb_str_t text) {
    tb_words_each(text, add_word, terms);
}

void tb_terms_add_filters(tb_terms_t *terms, tb_str_t tool, tb_str_t client, tb_str_t log) {
    const tb_str_t values[] = {tool, client, log};
    for (size_t i = 0; i < TB_COUNT(values); i++)
        if (values[i].len > 0)
            add_hash(terms, (unsigned char)(0xf8 + i), values[i]); /* No word has these bytes. */
}

void tb_terms_add_time(tb_terms_t *terms, tb_ms_t time) {
    if (time >= 0)
        add_term(terms, (int32_t)(-1 - time / TB_TERMS_PERIOD));
}

void tb_terms_put(tb_terms_t *terms, tb_buf_t *out) {
    const size_t count = remove_repeats(terms);
    if (count > TERMS_MAX) {
        tb_buf_puts(out, "{0}");
        return;
    }
    tb_buf_puts(out, "{");
    for (size_t i = 0; i < count; i++)
        tb_buf_printf(out, "%s%" PRId32, i > 0 ? "," : "", ((const int32_t *)terms->terms.data)[i]);
    tb_buf_puts(out, "}");
}

void tb_terms_free(tb_terms_t *terms) {
    tb_buf_free(&terms->words);
    tb_buf_free(&terms->terms);
}
