#include "transcript/page.h"

#include "history/limits.h"
#include "history/rebuild.h"
#include "store/marks.h"

#include <stdlib.h>

#define PAGE_LOG_BYTES (4 * TB_MIB)
#define PAGE_JSON_BYTES TB_MIB

/* ---- Which turns ---- */

/* The index of the first turn that is not before the anchor. */
static size_t find_anchor(const tb_outline_t *outline, const tb_page_spec_t *spec, uint64_t more) {
    const uint64_t anchor = spec->anchor + more;
    if (!spec->is_by_place)
        return tb_outline_find_turn(outline, anchor);
    if (anchor > outline->turn_count)
        return outline->turn_count;
    return anchor > 0 ? anchor - 1 : 0;
}

/* Takes turns of `bounds` from the anchor outward, until they are enough or too large. */
static tb_turn_range_t choose(const tb_outline_t *outline, const tb_page_spec_t *spec,
                              tb_turn_range_t bounds, const tb_buf_t *texts) {
    size_t anchor = spec->side == TB_PAGE_NEWEST
                        ? bounds.end
                        : find_anchor(outline, spec, spec->side == TB_PAGE_AFTER);
    tb_turn_range_t range = {anchor, anchor};
    const bool goes_back = spec->side != TB_PAGE_AFTER, goes_on = spec->side >= TB_PAGE_AFTER;
    for (uint64_t bytes = 0; range.end - range.first < spec->limit;) {
        const bool can_go_back = goes_back && range.first > bounds.first;
        const bool can_go_on = goes_on && range.end < bounds.end;
        if (!can_go_back && !can_go_on)
            break;
        const bool is_later =
            can_go_on && (!can_go_back || range.end - anchor <= anchor - range.first);
        const size_t next = is_later ? range.end : range.first - 1;
        bytes += texts ? texts[next - bounds.first].len : outline->turns[next].bytes;
        if (range.end > range.first && bytes > (texts ? PAGE_JSON_BYTES : PAGE_LOG_BYTES))
            break;
        if (is_later)
            range.end++;
        else
            range.first--;
    }
    return range;
}

/* ---- A page ---- */

typedef struct {
    size_t first;
    tb_turn_json_t *turns;
} collector_t;

static void collect(void *context, size_t turn, const tb_entry_t *entry) {
    const collector_t *collector = context;
    tb_turn_json_take(&collector->turns[turn - collector->first], entry);
}

/* Each server has a latest writer of its own. */
static bool is_of_active_writer(const tb_outline_t *outline, size_t at,
                                const tb_log_activity_t *activity) {
    const uint64_t writer = outline->turns[at].writer;
    bool is_running = false;
    for (size_t i = 0; i < activity->server_count; i++)
        is_running |= activity->servers[i] == tb_writer_server(writer);
    for (size_t i = outline->turn_count - 1; is_running && i > at; i--)
        if (tb_writer_server(outline->turns[i].writer) == tb_writer_server(writer))
            return outline->turns[i].writer == writer;
    return is_running;
}

/* Own turns run one at a time, and the server draws a new writer only when no turn is open. */
static bool may_be_open(const tb_outline_t *outline, size_t at, const tb_turn_json_t *turn,
                        const tb_page_spec_t *spec) {
    if (!turn->start || turn->ending)
        return false;
    const bool is_last = at + 1 == outline->turn_count;
    if (spec->activity.is_shared)
        return turn->start->relayed ? is_of_active_writer(outline, at, &spec->activity)
                                    : is_last && spec->activity.may_run_own_turn;
    tb_ms_t started;
    if (!tb_timestamp_parse(turn->start->time, &started) || started < spec->serving_since)
        return false;
    return turn->start->relayed ? outline->turns[at].writer == outline->latest_writer : is_last;
}

void tb_page_read(tb_outline_t *outline, const tb_page_spec_t *spec, tb_page_t *page) {
    const tb_turn_range_t range =
        choose(outline, spec, (tb_turn_range_t){0, outline->turn_count}, NULL);
    const size_t count = range.end - range.first;
    tb_pool_t *pool = tb_pool_new();
    collector_t collector = {range.first, TB_NEW(pool, tb_turn_json_t, count)};
    for (size_t i = 0; i < count; i++)
        collector.turns[i] = (tb_turn_json_t){range.first + i + 1, spec->is_whole,
                                              .omits_reasoning = spec->omits_reasoning};
    if (count > 0)
        tb_range_read(outline, range, &(tb_range_sink_t){collect, &collector});
    tb_buf_t *texts = TB_NEW(pool, tb_buf_t, count);
    for (size_t i = 0; i < count; i++) {
        tb_turn_json_t *turn = &collector.turns[i];
        tb_turn_json_write(turn, outline->turns[range.first + i].number,
                           may_be_open(outline, range.first + i, turn, spec), &texts[i]);
        tb_turn_json_free(turn);
    }
    page->range = spec->is_whole ? range : choose(outline, spec, range, texts);
    for (size_t at = range.first; at < range.end; at++)
        if (at >= page->range.first && at < page->range.end)
            page->turns[at - page->range.first] = texts[at - range.first];
        else
            tb_buf_free(&texts[at - range.first]);
    tb_pool_free(pool);
}

void tb_page_free(tb_page_t *page) {
    for (size_t i = 0; i < page->range.end - page->range.first; i++)
        tb_buf_free(&page->turns[i]);
}

/* ---- What a page refers to ---- */

static void look_through(void *context, size_t at, const tb_entry_t *entry) {
    tb_turn_json_t *turn = context;
    turn->entries.len = 0;
    if (at + 1 == turn->place && !turn->wanted->is_found)
        tb_turn_json_take(turn, entry);
}

/* A page that starts earlier may show a message which the turn alone would only name as KEPT. */
bool tb_page_find_content(tb_outline_t *outline, tb_content_t *content) {
    const size_t place = tb_content_place(content->ref);
    if (place == 0 || place > outline->turn_count)
        return false;
    tb_page_spec_t spec = {TB_PAGE_BEFORE, place + 1, .is_by_place = true};
    for (spec.limit = 1; spec.limit <= TB_PAGE_TURNS_MAX && !content->is_found;
         spec.limit += TB_PAGE_TURNS_MAX - 1) {
        tb_turn_json_t turn = {place, .wanted = content};
        tb_range_read(outline, choose(outline, &spec, (tb_turn_range_t){0, place}, NULL),
                      &(tb_range_sink_t){look_through, &turn});
        tb_turn_json_free(&turn);
    }
    return content->is_found;
}

static bool is_sent_by_agent(const tb_record_t *record) {
    switch (record->type) {
    case TB_RECORD_MESSAGE:
        return !tb_record_is_answer(record);
    case TB_RECORD_TURN:
    case TB_RECORD_SYSTEM:
    case TB_RECORD_TOOLS:
    case TB_RECORD_WINDOW:
    case TB_RECORD_CUTBACK:
        return true;
    default:
        return false;
    }
}

static bool add_line(tb_outline_t *outline, size_t line, tb_buf_t *out, tb_err_t *err) {
    const tb_record_t *record = tb_outline_read(outline, line, err);
    tb_buf_t text = {0};
    const tb_outline_line_t *place = &outline->lines[line];
    const bool ok = record && (!record->relayed || tb_fail(err, "the log has lost the request")) &&
                    (!is_sent_by_agent(record) ||
                     tb_log_view_read(outline->view, place->offset, place->len, &text, err));
    if (ok && text.len > 0)
        tb_json_add_raw(out, NULL, tb_str_trim(tb_str_skip_bom(tb_buf_str(&text))));
    tb_buf_free(&text);
    tb_record_free(record);
    return ok && (out->len <= 2 * TB_REQUEST_MAX || tb_fail(err, "it is too large"));
}

bool tb_page_rebuild_request(tb_outline_t *outline, size_t turn, tb_buf_t *out, tb_err_t *err) {
    size_t line = outline->turns[turn].first_line;
    bool ok;
    if (outline->turns[turn].endpoint == TB_ENDPOINT_UNKNOWN) {
        tb_json_open_array(out, NULL);
        do
            ok = add_line(outline, line, out, err);
        while (ok && (line = outline->lines[line].next) > 0);
        tb_json_close_array(out);
        return ok;
    }
    const tb_record_t *request = tb_outline_read(outline, line, err);
    ok = request && (request->relayed || tb_fail(err, "its line has changed")) &&
         tb_request_rebuild(outline->table, request, out, err);
    tb_record_free(request);
    tb_outline_release(outline);
    return ok;
}
