/* The saved point of a relayed history. It names the lines of the newest turns, and of the turns
 * that brought the pieces which those have sent. Applying these lines again gives a partial history
 * (relayed_history.h). The state has what the other lines would have added to it. */
#include "conversation/relayed_state.h"

#include <stdlib.h>

#define NEWEST_TURNS 8

/* ---- Which turns are kept ---- */

static void keep_turn(const tb_relayed_history_t *history, uint64_t turn, bool *is_kept) {
    const size_t at = tb_relayed_history_find_turn(history, turn);
    if (at < history->turn_count && history->turns[at].turn == turn)
        is_kept[at] = true;
}

/* A piece may repeat the answer of the turn before its own, so that turn is kept too. */
static void keep_pieces_of(const tb_relayed_history_t *history, uint64_t turn, bool *is_kept) {
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++) {
        tb_turn_list_t list;
        tb_piece_table_list(history->table, turn, name, &list);
        for (size_t i = 0; i < list.numbers.count; i++) {
            const uint64_t source = tb_piece_table_turn(history->table, list.numbers.items[i]);
            keep_turn(history, source, is_kept);
            if (name >= TB_PIECES_MESSAGES)
                keep_turn(history, source - 1, is_kept);
        }
        free(list.numbers.items);
    }
}

/* ---- Lists ---- */

/* `ranges` has no copies. What is read lies in `pool`. */
static void code_ranges(tb_point_codec_t *codec, tb_pool_t *pool, tb_ranges_t *ranges) {
    ranges->count = tb_point_count(codec, ranges->count);
    if (codec->is_reading)
        ranges->items = TB_NEW(pool, tb_range_t, ranges->count);
    size_t length = 0;
    for (size_t i = 0; i < ranges->count; i++) {
        TB_POINT_MEMBER(codec, ranges->items[i].first);
        TB_POINT_MEMBER(codec, ranges->items[i].count);
        tb_point_require(codec, ranges->items[i].count <= TB_JSON_VALUES_MAX - length);
        length += ranges->items[i].count;
    }
}

/* A list of one of the newest turns is written out if it copies from an older turn's, since that
 * may copy in turn, back to the first turn. */
static void write_lists(const tb_relayed_history_t *history, uint64_t turn, uint64_t first_newest,
                        tb_point_codec_t *codec) {
    for (tb_piece_list_t name = 0; turn >= first_newest && name < TB_PIECE_LISTS; name++) {
        const uint64_t base = tb_piece_table_base_turn(history->table, turn, name);
        if (base == 0 || base >= first_newest)
            continue;
        tb_pool_t *pool = tb_pool_new();
        tb_turn_list_t list;
        tb_piece_table_list(history->table, turn, name, &list);
        tb_ranges_t ranges = tb_ranges_find(pool, list.numbers, (tb_numbers_t){0});
        tb_point_number(codec, name);
        code_ranges(codec, pool, &ranges);
        free(list.numbers.items);
        tb_pool_free(pool);
    }
    tb_point_number(codec, TB_PIECE_LISTS);
}

static void read_request(tb_relayed_history_t *history, const tb_record_t *record,
                         tb_point_codec_t *codec) {
    tb_pool_t *pool = tb_pool_new();
    tb_relayed_record_t relayed = *record->relayed;
    tb_record_t request = *record;
    request.relayed = &relayed;
    for (uint64_t name;
         (name = tb_point_number(codec, 0)) < TB_PIECE_LISTS && !codec->has_failed;) {
        tb_ranges_t *ranges = TB_NEW(pool, tb_ranges_t, 1);
        code_ranges(codec, pool, ranges);
        relayed.lists[name] = ranges;
    }
    if (!codec->has_failed)
        tb_relayed_history_apply(history, &request);
    tb_pool_free(pool);
}

/* ---- Answers ---- */

/* A later answer may have taken a key over, and that answer may be one that is left out. */
static void write_lost_keys(const tb_given_answer_t *answer, tb_point_codec_t *codec) {
    for (size_t i = 0; answer && i < answer->key_count; i++)
        if (!tb_given_answer_has_key(answer, i))
            tb_point_number(codec, i + 1);
    tb_point_number(codec, 0);
}

static void read_ending(tb_relayed_history_t *history, const tb_record_t *ending,
                        tb_point_codec_t *codec) {
    tb_relayed_history_apply(history, ending);
    for (uint64_t key; (key = tb_point_number(codec, 0)) > 0 &&
                       tb_point_require(codec, key <= ending->relayed->key_count);)
        tb_given_answers_forget_key(history->answers, &ending->relayed->keys[key - 1]);
}

/* ---- The whole ---- */

typedef struct {
    uint64_t line;
    const tb_turn_lines_t *turn;
} kept_line_t;

static int compare_lines(const void *left, const void *right) {
    const kept_line_t *a = left, *b = right;
    return (a->line > b->line) - (a->line < b->line);
}

/* Returns whether any turn is left out. */
static bool write_lines(const tb_relayed_history_t *history, tb_point_codec_t *codec) {
    const size_t count = history->turn_count;
    const size_t newest = count > NEWEST_TURNS ? count - NEWEST_TURNS : 0;
    bool *is_kept = tb_alloc(count + 1), leaves_out = false;
    keep_turn(history, history->last_answered_turn, is_kept);
    for (size_t i = newest; i < count; i++) {
        is_kept[i] = true;
        keep_pieces_of(history, history->turns[i].turn, is_kept);
    }
    tb_buf_t kept = {0};
    for (size_t i = 0; i < count; i++) {
        const tb_turn_lines_t *turn = &history->turns[i];
        const kept_line_t lines[] = {{turn->request_line, turn}, {turn->ending_line, turn}};
        leaves_out |= !is_kept[i];
        for (size_t j = 0; is_kept[i] && j < TB_COUNT(lines); j++)
            if (lines[j].line > 0)
                tb_buf_add(&kept, TB_BYTES_OF(lines[j]));
    }
    kept_line_t *lines = (kept_line_t *)kept.data;
    const size_t line_count = kept.len / sizeof *lines;
    if (line_count > 0)
        qsort(lines, line_count, sizeof *lines, compare_lines);
    for (size_t i = 0; i < line_count; i++) {
        tb_point_name_line(codec, lines[i].line);
        if (lines[i].line == lines[i].turn->request_line)
            write_lists(history, lines[i].turn->turn, history->turns[newest].turn, codec);
        else
            write_lost_keys(lines[i].turn->answer, codec);
    }
    tb_buf_free(&kept);
    free(is_kept);
    return leaves_out;
}

static void read_lines(tb_relayed_history_t *history, tb_point_codec_t *codec) {
    for (size_t i = 0; i < codec->records->count && !codec->has_failed; i++) {
        const tb_record_t *record = codec->records->items[i];
        if (record->relayed && record->type == TB_RECORD_REQUEST)
            read_request(history, record, codec);
        else if (record->relayed)
            read_ending(history, record, codec);
    }
}

void tb_relayed_history_point(tb_relayed_history_t *history, tb_point_codec_t *codec) {
    bool is_partial = history->is_partial;
    if (codec->is_reading)
        read_lines(history, codec);
    else
        is_partial |= write_lines(history, codec);
    TB_POINT_MEMBER(codec, is_partial);
    TB_POINT_MEMBER(codec, history->last_turn);
    const uint64_t next_piece = tb_point_number(codec, tb_piece_table_next(history->table));
    tb_piece_sizes_t sizes = tb_piece_table_sizes(history->table);
    TB_POINT_MEMBER(codec, sizes.distinct);
    TB_POINT_MEMBER(codec, sizes.doubtful);
    TB_POINT_MEMBER(codec, sizes.memory);
    if (codec->is_reading) {
        history->is_partial = is_partial;
        if (is_partial)
            tb_piece_table_set_partial(history->table, sizes);
        tb_piece_table_skip_to(history->table, next_piece);
    }
    tb_given_answers_point(history->answers, is_partial, codec);
    tb_point_require(codec, !history->has_repeated_lines);
}
