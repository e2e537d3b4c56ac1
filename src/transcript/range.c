#include "transcript/range.h"

#include "history/rebuild.h"
#include "transcript/reader.h"

#include <stdlib.h>

#define LEAD_IN_TURNS 12
#define LEAD_IN_BYTES TB_MIB
#define RECALLED_BYTES_MAX (8 * TB_MIB)

typedef struct {
    size_t line, turn;
} step_t;

typedef struct {
    tb_outline_t *outline;
    tb_turn_range_t range;
    const tb_range_sink_t *sink;
    size_t turn;     /* Of the line that is being read. */
    size_t *lead_in; /* The turns before the range that are read too. */
    size_t lead_in_count, lead_in_capacity;
    step_t *steps;
    size_t step_count, step_capacity;
} reading_t;

static bool is_relayed(const reading_t *reading, size_t turn) {
    return reading->outline->turns[turn].endpoint != TB_ENDPOINT_UNKNOWN;
}

/* ---- Which lines are read ---- */

static void add_steps(reading_t *reading, size_t turn) {
    size_t line = reading->outline->turns[turn].first_line;
    do {
        reading->steps =
            tb_grow(reading->steps, reading->step_count, &reading->step_capacity, sizeof(step_t));
        reading->steps[reading->step_count++] = (step_t){line, turn};
    } while ((line = reading->outline->lines[line].next) > 0);
}

static bool leads_in(const reading_t *reading, size_t turn) {
    for (size_t i = 0; i < reading->lead_in_count; i++)
        if (reading->lead_in[i] == turn)
            return true;
    return false;
}

static void add_to_lead_in(reading_t *reading, size_t turn) {
    if (turn >= reading->range.first || !is_relayed(reading, turn) || leads_in(reading, turn))
        return;
    reading->lead_in =
        tb_grow(reading->lead_in, reading->lead_in_count, &reading->lead_in_capacity, sizeof turn);
    reading->lead_in[reading->lead_in_count++] = turn;
    add_steps(reading, turn);
}

/* That is the turn which brought the newest of the history's earlier pieces. */
static void add_likely_base(reading_t *reading, size_t turn) {
    const tb_outline_t *outline = reading->outline;
    tb_turn_list_t list;
    tb_piece_table_list(outline->table, outline->turns[turn].number,
                        tb_history_list_of(outline->turns[turn].endpoint), &list);
    uint64_t newest = 0;
    size_t base = turn;
    for (size_t i = list.numbers.count, found; i > 0; i--) {
        const uint64_t piece = list.numbers.items[i - 1];
        if (piece > newest && tb_outline_find_piece(outline, piece, &found) && found < turn) {
            newest = piece;
            base = found;
        }
    }
    free(list.numbers.items);
    add_to_lead_in(reading, base);
}

static int by_line(const void *a, const void *b) {
    const size_t first = ((const step_t *)a)->line, second = ((const step_t *)b)->line;
    return (first > second) - (first < second);
}

static void plan_steps(reading_t *reading) {
    const size_t first = reading->range.first;
    for (size_t back = 1, bytes = 0;
         back <= first && back <= LEAD_IN_TURNS && bytes < LEAD_IN_BYTES; back++) {
        add_to_lead_in(reading, first - back);
        bytes += reading->outline->turns[first - back].bytes;
    }
    for (size_t turn = first; turn < reading->range.end; turn++) {
        add_steps(reading, turn);
        if (is_relayed(reading, turn))
            add_likely_base(reading, turn);
    }
    if (reading->steps)
        qsort(reading->steps, reading->step_count, sizeof(step_t), by_line);
}

/* ---- The rest of the log ---- */

static uint64_t turn_of_piece(void *context, uint64_t piece) {
    const tb_outline_t *outline = ((reading_t *)context)->outline;
    size_t turn;
    return tb_outline_find_piece(outline, piece, &turn) ? outline->turns[turn].number : 0;
}

static bool recall_answers(void *context, tb_transcript_t *transcript) {
    const reading_t *reading = context;
    tb_outline_t *outline = reading->outline;
    size_t bytes = 0;
    for (size_t at = reading->range.first; at-- > 0;) {
        if (!is_relayed(reading, at) || leads_in(reading, at))
            continue;
        const tb_outline_turn_t *turn = &outline->turns[at];
        for (size_t line = turn->first_line; (line = outline->lines[line].next) > 0;) {
            bytes += outline->lines[line].len;
            if (bytes > RECALLED_BYTES_MAX)
                return false;
            const tb_record_t *record = tb_outline_read(outline, line, &(tb_err_t){0});
            if (record && record->relayed)
                tb_transcript_recall(transcript, tb_endpoints[turn->endpoint].protocol, record);
            tb_record_free(record);
        }
    }
    return true;
}

/* ---- Reading ---- */

static void pass_entry(void *context, const tb_entry_t *entry) {
    const reading_t *reading = context;
    reading->sink->take(reading->sink->context, reading->turn, entry);
}

void tb_range_read(tb_outline_t *outline, tb_turn_range_t range, const tb_range_sink_t *sink) {
    reading_t reading = {outline, range, .sink = sink};
    plan_steps(&reading);
    const tb_rest_of_log_t rest = {outline->table, turn_of_piece, recall_answers, &reading};
    const tb_entry_sink_t entries = {pass_entry, &reading};
    tb_transcript_t *transcript = tb_transcript_new(&rest);
    for (size_t i = 0; i < reading.step_count; i++) {
        reading.turn = reading.steps[i].turn;
        const bool is_shown = reading.turn >= range.first;
        tb_err_t err;
        const tb_record_t *record = tb_outline_read(outline, reading.steps[i].line, &err);
        if (record)
            tb_transcript_read(transcript, record, is_shown ? &entries : NULL);
        else if (is_shown)
            pass_entry(&reading, &(tb_entry_t){TB_ENTRY_LOSS, .text = tb_str(err.text)});
        tb_record_free(record);
    }
    tb_transcript_free(transcript);
    tb_outline_release(outline);
    free(reading.lead_in);
    free(reading.steps);
}
