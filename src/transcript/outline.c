#include "transcript/outline.h"

#include "core/memory_account.h"
#include "store/marks.h"
#include "json/skim.h"

#include <errno.h>
#include <stdlib.h>

#define TAIL_SIZE 128 /* Enough for a line's `seq` and `prev`. */
#define MEMORY_MAX (512 * TB_MIB)

/* A line that defines pieces. */
typedef struct {
    uint64_t first_piece, piece_count;
    uint32_t line, turn;
    const tb_record_t *record; /* While it is loaded. */
} definer_t;

struct tb_outline_private {
    size_t line_capacity, turn_capacity;
    definer_t *definers;
    size_t definer_count, definer_capacity;
    size_t loaded_bytes;
    off_t seen_size;
    bool ends_in_answer;  /* The last message was an assistant's. */
    char tail[TAIL_SIZE]; /* A hash would cost more than all else that is done for a line. */
    size_t tail_len;
};

/* What skimming finds in a line. */
typedef struct {
    bool is_whole;
    tb_str_t event, role, endpoint, lists;
    uint64_t version, turn, first_piece, piece_count;
} skimmed_t;

/* ---- Pieces ---- */

static definer_t *find_definer(const tb_outline_t *outline, uint64_t piece) {
    for (size_t low = 0, high = outline->own->definer_count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        definer_t *definer = &outline->own->definers[middle];
        if (piece < definer->first_piece)
            high = middle;
        else if (piece - definer->first_piece >= definer->piece_count)
            low = middle + 1;
        else
            return definer;
    }
    return NULL;
}

bool tb_outline_find_piece(const tb_outline_t *outline, uint64_t piece, size_t *turn) {
    const definer_t *definer = find_definer(outline, piece);
    if (definer)
        *turn = definer->turn;
    return definer != NULL;
}

const tb_record_t *tb_outline_read(tb_outline_t *outline, size_t line, tb_err_t *err) {
    const tb_outline_line_t *place = &outline->lines[line];
    if (place->len > tb_line_max()) {
        tb_err_set(err,
                   "the line at byte %lld is left out, since it is longer than %zu MiB; raise "
                   "max_memory_mib, or use \"tightbeam logs\"",
                   (long long)place->offset, tb_line_max() / TB_MIB);
        return NULL;
    }
    tb_buf_t text = {0};
    const tb_record_t *record = NULL;
    if (tb_log_view_read(outline->view, place->offset, place->len, &text, err))
        record = tb_record_decode(tb_str_skip_bom(tb_buf_str(&text)), err);
    else
        tb_err_set(err, "it cannot be read");
    if (!record)
        tb_err_set(err, "the line at byte %lld is left out: %s; run \"tightbeam verify\"",
                   (long long)place->offset, err->text);
    tb_buf_free(&text);
    return record;
}

static tb_str_t find_text(void *context, uint64_t piece) {
    tb_outline_t *outline = context;
    definer_t *definer = find_definer(outline, piece);
    if (definer && !definer->record && outline->own->loaded_bytes <= tb_line_max() / 2) {
        outline->own->loaded_bytes += outline->lines[definer->line].len;
        definer->record = tb_outline_read(outline, definer->line, &(tb_err_t){0});
    }
    const tb_relayed_record_t *relayed =
        definer && definer->record ? definer->record->relayed : NULL;
    return relayed && piece - relayed->first_piece < relayed->piece_count
               ? relayed->pieces[piece - relayed->first_piece]
               : TB_STR("");
}

void tb_outline_release(tb_outline_t *outline) {
    struct tb_outline_private *own = outline->own;
    for (size_t i = 0; i < own->definer_count && own->loaded_bytes > 0; i++)
        tb_record_replace(&own->definers[i].record, NULL);
    own->loaded_bytes = 0;
}

/* ---- Skimming ---- */

static uint64_t to_count(tb_str_t digits) {
    uint64_t count = 0;
    for (size_t i = 0; i < digits.len; i++) {
        if (digits.ptr[i] < '0' || digits.ptr[i] > '9' || count >> 48)
            return 0;
        count = 10 * count + (uint64_t)(digits.ptr[i] - '0');
    }
    return count;
}

static skimmed_t skim_line(tb_str_t text) {
    skimmed_t line = {0};
    tb_json_skim_t skim = tb_json_skim(text);
    for (tb_str_t key, value; tb_json_skim_next(&skim, &key, &value);)
        if (tb_str_eq(key, TB_STR("event")))
            line.event = tb_json_skim_string(value);
        else if (tb_str_eq(key, TB_STR("role")))
            line.role = tb_json_skim_string(value);
        else if (tb_str_eq(key, TB_STR("endpoint")))
            line.endpoint = tb_json_skim_string(value);
        else if (tb_str_eq(key, TB_STR("lists")))
            line.lists = value;
        else if (tb_str_eq(key, TB_STR("v")))
            line.version = to_count(value);
        else if (tb_str_eq(key, TB_STR("turn")))
            line.turn = to_count(value);
        else if (tb_str_eq(key, TB_STR("first_piece")))
            line.first_piece = to_count(value);
        else if (tb_str_eq(key, TB_STR("pieces")))
            line.piece_count = skim.item_count;
    line.is_whole = skim.is_whole;
    return line;
}

size_t tb_outline_find_turn(const tb_outline_t *outline, uint64_t number) {
    size_t low = 0;
    for (size_t high = outline->turn_count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (outline->turns[middle].highest_number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* The index of the turn that a line belongs to, or `turn_count` if it starts one. */
static size_t turn_of_line(const tb_outline_t *outline, const skimmed_t *line) {
    const size_t count = outline->turn_count;
    if (count == 0 || tb_str_is(line->event, "turn") || tb_str_is(line->event, "request"))
        return count;
    const tb_outline_turn_t *last = &outline->turns[count - 1];
    /* A turn of the original's ends with its assistant's message. */
    if (line->is_whole && line->turn == 0 && line->role.len > 0)
        return last->number > 0 || outline->own->ends_in_answer ? count : count - 1;
    if (!line->is_whole || line->turn == 0 || line->turn == last->number ||
        tb_str_is(line->event, "reset"))
        return count - 1;
    const size_t found = tb_outline_find_turn(outline, line->turn);
    return found < count && outline->turns[found].number == line->turn ? found : count;
}

static void add_turn(tb_outline_t *outline, uint64_t number) {
    const size_t count = outline->turn_count++;
    const uint64_t highest = count > 0 ? outline->turns[count - 1].highest_number : 0;
    outline->turns =
        tb_grow(outline->turns, count, &outline->own->turn_capacity, sizeof *outline->turns);
    outline->turns[count] = (tb_outline_turn_t){number, number > highest ? number : highest,
                                                .first_line = (uint32_t)outline->line_count,
                                                .endpoint = TB_ENDPOINT_UNKNOWN};
}

static void add_definer(tb_outline_t *outline, const skimmed_t *line, size_t turn) {
    struct tb_outline_private *own = outline->own;
    const definer_t *last = own->definer_count > 0 ? &own->definers[own->definer_count - 1] : NULL;
    if (line->piece_count == 0 ||
        line->first_piece < (last ? last->first_piece + last->piece_count : 1))
        return;
    own->definers =
        tb_grow(own->definers, own->definer_count, &own->definer_capacity, sizeof(definer_t));
    own->definers[own->definer_count++] =
        (definer_t){line->first_piece, line->piece_count, (uint32_t)outline->line_count,
                    .turn = (uint32_t)turn};
}

static void add_request(tb_outline_t *outline, const skimmed_t *line, tb_outline_turn_t *turn) {
    turn->endpoint = tb_endpoint_parse(line->endpoint);
    turn->writer = outline->latest_writer;
    tb_record_t *record = tb_relayed_record_new(TB_RECORD_REQUEST, line->turn);
    if (tb_relayed_record_get_lists(line->lists, record, &(tb_err_t){0}))
        tb_piece_table_apply(outline->table, record);
    tb_record_free(record);
}

static void add_line(tb_outline_t *outline, const tb_line_t *line, const skimmed_t *skimmed) {
    const size_t at = turn_of_line(outline, skimmed);
    const uint32_t index = (uint32_t)outline->line_count;
    if (at == outline->turn_count)
        add_turn(outline, skimmed->turn);
    else
        outline->lines[outline->turns[at].last_line].next = index;
    tb_outline_turn_t *turn = &outline->turns[at];
    turn->last_line = index;
    turn->bytes += line->raw.len;
    if (skimmed->role.len > 0)
        outline->own->ends_in_answer = tb_str_is(skimmed->role, "assistant");
    if (skimmed->is_whole && skimmed->version == TB_RELAYED_LOG_VERSION) {
        outline->latest_writer = tb_marks_find_id(line->text).writer;
        add_definer(outline, skimmed, at);
        if (tb_str_is(skimmed->event, "request"))
            add_request(outline, skimmed, turn);
    }
    outline->lines =
        tb_grow(outline->lines, index, &outline->own->line_capacity, sizeof *outline->lines);
    outline->lines[outline->line_count++] =
        (tb_outline_line_t){line->offset, .len = (uint32_t)line->raw.len};
}

static void pass_line(tb_outline_t *outline, const tb_line_t *line) {
    struct tb_outline_private *own = outline->own;
    own->tail_len = line->raw.len < TAIL_SIZE ? line->raw.len : TAIL_SIZE;
    memcpy(own->tail, line->raw.ptr + line->raw.len - own->tail_len, own->tail_len);
    outline->read_bytes = line->offset + (off_t)line->raw.len;
}

/* A line that is too long to be read is listed with the turn before it, and is left out there. */
static bool pass_long_line(tb_outline_t *outline, tb_err_t *err) {
    const off_t start = outline->read_bytes, end = tb_log_view_skip_line(outline->view);
    outline->is_complete = end < 0;
    if (outline->is_complete)
        return true;
    tb_buf_t tail = {0};
    const bool ok = tb_log_view_read(outline->view, end - TAIL_SIZE, TAIL_SIZE, &tail, err);
    if (ok) {
        add_line(outline, &(tb_line_t){.offset = start, .raw.len = (size_t)(end - start)},
                 &(skimmed_t){0});
        pass_line(outline, &(tb_line_t){.offset = end - TAIL_SIZE, .raw = tb_buf_str(&tail)});
    }
    tb_buf_free(&tail);
    return ok;
}

bool tb_outline_update(tb_outline_t *outline, tb_err_t *err) {
    if (outline->is_complete && outline->own->seen_size == tb_log_view_size(outline->view))
        return true;
    outline->own->seen_size = tb_log_view_size(outline->view);
    outline->is_complete = false;
    const off_t end = outline->read_bytes + (off_t)TB_OUTLINE_STEP_BYTES;
    tb_log_view_seek(outline->view, outline->read_bytes, outline->line_count);
    for (size_t count = 0; count < TB_OUTLINE_STEP_LINES && outline->read_bytes < end; count++) {
        tb_line_t line;
        if (!tb_log_view_next_line(outline->view, &line, err)) {
            if (errno != EFBIG || !pass_long_line(outline, err))
                return false;
            if (outline->is_complete)
                break;
            continue;
        }
        const skimmed_t skimmed = skim_line(line.text);
        /* A last line that is not whole is still being written, or a crash has torn it. */
        outline->is_complete = line.raw.len == 0 || (!line.has_newline && !skimmed.is_whole);
        if (outline->is_complete)
            break;
        if (!line.is_blank)
            add_line(outline, &line, &skimmed);
        pass_line(outline, &line);
    }
    tb_log_view_rest(outline->view);
    return tb_outline_memory(outline) <= tb_outline_memory_max() ||
           tb_fail(err, "%s has too many lines to be read in pages; use \"tightbeam logs\"",
                   tb_log_view_place(outline->view));
}

/* ---- Life ---- */

tb_outline_t *tb_outline_new(tb_log_view_t *view) {
    tb_outline_t *outline = tb_alloc(sizeof *outline);
    *outline = (tb_outline_t){view, .table = tb_piece_table_new_for_lists(find_text, outline),
                              .own = tb_alloc(sizeof *outline->own)};
    return outline;
}

void tb_outline_free(tb_outline_t *outline) {
    if (!outline)
        return;
    tb_outline_release(outline);
    tb_piece_table_free(outline->table);
    tb_log_view_close(outline->view);
    free(outline->own->definers);
    free(outline->own);
    free(outline->lines);
    free(outline->turns);
    free(outline);
}

/* The log worker cuts off what it could not sync, so a log may have shrunk and grown again. */
bool tb_outline_is_current(tb_outline_t *outline) {
    const tb_view_change_t change = tb_log_view_refresh(outline->view);
    if (change != TB_VIEW_SAME && change != TB_VIEW_GROWN)
        return false;
    const tb_str_t tail = {outline->own->tail, outline->own->tail_len};
    tb_buf_t now = {0};
    const bool is_same = tb_log_view_read(outline->view, outline->read_bytes - (off_t)tail.len,
                                          tail.len, &now, &(tb_err_t){0}) &&
                         tb_str_eq(tb_buf_str(&now), tail);
    tb_buf_free(&now);
    return is_same;
}

size_t tb_outline_memory_max(void) {
    return tb_memory_limit() < MEMORY_MAX ? tb_memory_limit() : MEMORY_MAX;
}

size_t tb_outline_memory(const tb_outline_t *outline) {
    return outline->line_count * sizeof *outline->lines +
           outline->turn_count * sizeof *outline->turns +
           outline->own->definer_count * sizeof(definer_t) + tb_piece_table_bytes(outline->table);
}

tb_hash_t tb_outline_fingerprint(const tb_outline_t *outline) {
    const tb_str_t parts[] = {TB_BYTES_OF(outline->read_bytes),
                              {outline->own->tail, outline->own->tail_len}};
    return tb_sha256_joined(parts, TB_COUNT(parts));
}
