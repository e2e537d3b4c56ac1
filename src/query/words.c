#include "query/words.h"

#include "core/utf8.h"

#include <stdlib.h>

#define WORD_MAX 128 /* Bytes. The rest of a longer word is not compared. */
#define SNIPPET_BEFORE 40
#define SNIPPET_MAX 160

typedef int on_word_t(void *ctx, int flags, const char *word, int len, int start, int end);

static fts5_tokenizer unicode61;
static Fts5Tokenizer *unicode61_state;

/* Symbols, scripts that put no space between words, and emoji. Each character counts as a word, so
 * any run of them can be found as a phrase. */
static bool stands_alone(uint32_t code) {
    if (code < 0x80)
        return memchr(TB_WORDS_SYMBOLS, (int)code, sizeof TB_WORDS_SYMBOLS - 1) != NULL;
    static const uint32_t ranges[][2] = {
        {0x0e00, 0x109f},   /* Thai, Lao, Tibetan, Myanmar */
        {0x1780, 0x17ff},   /* Khmer */
        {0x2600, 0x27bf},   /* Symbols and dingbats */
        {0x3005, 0x3007},   /* Chinese characters among the punctuation */
        {0x3041, 0x9fff},   /* Kana and Chinese characters */
        {0xac00, 0xd7a3},   /* Hangul, which joins particles to their words */
        {0xf900, 0xfaff},   /* More Chinese characters */
        {0xff66, 0xff9f},   /* Half-width kana */
        {0x1f300, 0x1faff}, /* Emoji */
        {0x20000, 0x3ffff}, /* More Chinese characters */
    };
    for (size_t i = 0; i < TB_COUNT(ranges) && code >= ranges[i][0]; i++)
        if (code <= ranges[i][1])
            return true;
    return false;
}

/* The length of the terminal's colour code at the start of `text`, or 0. Its last letter would
 * otherwise become the first of the next word. */
static size_t colour_code_length(tb_str_t text) {
    if (!tb_str_starts(text, "\x1b["))
        return 0;
    size_t len = 2;
    while (len < text.len && text.ptr[len] >= '0' && text.ptr[len] <= ';')
        len++;
    return len < text.len && (text.ptr[len] == 'm' || text.ptr[len] == 'K') ? len + 1 : 0;
}

typedef struct {
    on_word_t *on_word;
    void *ctx;
    int offset; /* Of the part that unicode61 was given. */
} splitter_t;

/* Also writes the German sharp s as "ss", which is what its capital form is. */
static int pass_word(void *ctx, int flags, const char *word, int len, int start, int end) {
    const splitter_t *splitter = ctx;
    char plain[WORD_MAX];
    len = len < WORD_MAX ? len : WORD_MAX;
    memcpy(plain, word, (size_t)len);
    for (int i = 1; i < len; i++)
        if (plain[i] == '\x9f' && plain[i - 1] == '\xc3')
            plain[i - 1] = plain[i] = 's';
    return splitter->on_word(splitter->ctx, flags, plain, len, splitter->offset + start,
                             splitter->offset + end);
}

static int split_part(splitter_t *splitter, tb_str_t text, size_t start, size_t end) {
    splitter->offset = (int)start;
    return start == end ? SQLITE_OK
                        : unicode61.xTokenize(unicode61_state, splitter, FTS5_TOKENIZE_DOCUMENT,
                                              text.ptr + start, (int)(end - start), pass_word);
}

/* Stops when `on_word` returns anything but SQLITE_OK. */
static int split(tb_str_t text, on_word_t *on_word, void *ctx) {
    splitter_t splitter = {on_word, ctx, 0};
    size_t start = 0;
    for (size_t at = 0; at < text.len;) {
        const unsigned char byte = (unsigned char)text.ptr[at];
        uint32_t code = 0;
        size_t len = 0;
        if (byte == 0x1b)
            len = colour_code_length(tb_str_skip(text, at));
        else if (byte >= 0xe0 || (byte < 0x80 && stands_alone(byte)))
            len = tb_utf8_next(tb_str_skip(text, at), &code);
        if (len == 0 || (code && !stands_alone(code))) {
            at++;
            continue;
        }
        int status = split_part(&splitter, text, start, at);
        if (status == SQLITE_OK && code)
            status = on_word(ctx, 0, text.ptr + at, (int)len, (int)at, (int)(at + len));
        if (status != SQLITE_OK)
            return status;
        start = at += len;
    }
    return split_part(&splitter, text, start, text.len);
}

/* ---- For FTS5 ---- */

static int create(void *unused, const char **arguments, int count, Fts5Tokenizer **state) {
    (void)unused, (void)arguments, (void)count;
    *state = unicode61_state;
    return SQLITE_OK;
}

static void keep(Fts5Tokenizer *state) {
    (void)state; /* All tables share it, and tb_words_forget frees it. */
}

static int tokenize(Fts5Tokenizer *state, void *ctx, int flags, const char *text, int len,
                    on_word_t *on_word) {
    (void)state, (void)flags;
    return split((tb_str_t){text, (size_t)len}, on_word, ctx);
}

bool tb_words_register(sqlite3 *db) {
    /* With the marks of Indian scripts as parts of their words. */
    const char *options[] = {"remove_diacritics", "2", "categories", "L* N* Co Mc Mn"};
    fts5_api *api = NULL;
    sqlite3_stmt *statement = NULL;
    sqlite3_prepare_v2(db, "SELECT fts5(?)", -1, &statement, NULL);
    sqlite3_bind_pointer(statement, 1, (void *)&api, "fts5_api_ptr", NULL);
    sqlite3_step(statement);
    sqlite3_finalize(statement);
    void *ctx;
    return api && api->xFindTokenizer(api, "unicode61", &ctx, &unicode61) == SQLITE_OK &&
           unicode61.xCreate(ctx, options, TB_COUNT(options), &unicode61_state) == SQLITE_OK &&
           api->xCreateTokenizer(api, TB_WORDS_TOKENIZER, NULL,
                                 &(fts5_tokenizer){create, keep, tokenize}, NULL) == SQLITE_OK;
}

void tb_words_forget(void) {
    if (unicode61_state)
        unicode61.xDelete(unicode61_state);
    unicode61_state = NULL;
}

/* ---- For another index ---- */

typedef struct {
    tb_on_word_t *on_word;
    void *ctx;
} listener_t;

static int tell_listener(void *ctx, int flags, const char *word, int len, int start, int end) {
    (void)flags, (void)start, (void)end;
    const listener_t *listener = ctx;
    listener->on_word(listener->ctx, (tb_str_t){word, (size_t)len});
    return SQLITE_OK;
}

void tb_words_each(tb_str_t text, tb_on_word_t *on_word, void *ctx) {
    split(text, tell_listener, &(listener_t){on_word, ctx});
}

/* ---- Snippets ---- */

typedef struct {
    char bytes[WORD_MAX];
    int len, start;
} word_t;

typedef struct {
    tb_buf_t wanted; /* Of word_t. */
    size_t count;
    word_t *recent; /* A ring of the last `count` words of the text. */
    size_t seen;
    size_t found_at;
} finder_t;

static int add_wanted(void *ctx, int flags, const char *bytes, int len, int start, int end) {
    (void)flags, (void)start, (void)end;
    finder_t *finder = ctx;
    word_t word = {.len = len};
    memcpy(word.bytes, bytes, (size_t)len);
    tb_buf_add(&finder->wanted, TB_BYTES_OF(word));
    finder->count++;
    return SQLITE_OK;
}

static int look_at_word(void *ctx, int flags, const char *bytes, int len, int start, int end) {
    (void)flags, (void)end;
    finder_t *finder = ctx;
    word_t *newest = &finder->recent[finder->seen++ % finder->count];
    memcpy(newest->bytes, bytes, (size_t)len);
    newest->len = len;
    newest->start = start;
    const word_t *wanted = (const word_t *)finder->wanted.data;
    for (size_t i = 0; i < finder->count; i++) {
        const word_t *word = &finder->recent[(finder->seen + i) % finder->count];
        if (word->len != wanted[i].len ||
            memcmp(word->bytes, wanted[i].bytes, (size_t)word->len) != 0)
            return SQLITE_OK;
    }
    finder->found_at = (size_t)finder->recent[finder->seen % finder->count].start;
    return SQLITE_DONE;
}

size_t tb_words_count(tb_str_t text) {
    finder_t finder = {0};
    split(text, add_wanted, &finder);
    tb_buf_free(&finder.wanted);
    return finder.count;
}

static size_t find_words(tb_str_t text, tb_str_t wanted) {
    finder_t finder = {0};
    split(wanted, add_wanted, &finder);
    if (finder.count > 0) {
        finder.recent = tb_alloc(finder.count * sizeof(word_t));
        split(text, look_at_word, &finder);
    }
    free(finder.recent);
    tb_buf_free(&finder.wanted);
    return finder.found_at;
}

void tb_words_snippet(tb_buf_t *out, tb_str_t text, tb_str_t wanted) {
    text = tb_str_trim(text);
    const size_t found_at = find_words(text, wanted);
    size_t start = found_at > SNIPPET_BEFORE ? found_at - SNIPPET_BEFORE : 0;
    while (start < found_at && tb_utf8_is_continuation(text.ptr[start]))
        start++;
    const tb_str_t part = tb_utf8_cut(tb_str_skip(text, start), SNIPPET_MAX);
    tb_buf_puts(out, start > 0 ? "..." : "");
    bool follows_space = false;
    for (size_t i = 0; i < part.len; i++) {
        const bool is_space = part.ptr[i] == ' ' || (part.ptr[i] >= '\t' && part.ptr[i] <= '\r');
        if (!is_space || !follows_space)
            tb_buf_add(out, is_space ? TB_STR(" ") : (tb_str_t){part.ptr + i, 1});
        follows_space = is_space;
    }
    tb_buf_puts(out, start + part.len < text.len ? "..." : "");
}
