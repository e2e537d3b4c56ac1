#include "conversation/point_codec.h"

#include "conversation/note.h"
#include "core/version.h"

#include <stdlib.h>

/* Raise the number when the state's layout changes, or the way in which records are applied. */
#define FORMAT "state 2 of " TB_VERSION "\n"

static int compare_lines(const void *left, const void *right) {
    const uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

tb_point_codec_t tb_point_writer(void) {
    tb_point_codec_t codec = {0};
    tb_buf_puts(&codec.state, FORMAT);
    return codec;
}

tb_saved_point_t tb_point_writer_finish(tb_point_codec_t *codec, uint64_t lines) {
    tb_numbers_t *named = &codec->named;
    if (named->count > 0)
        qsort(named->items, named->count, sizeof *named->items, compare_lines);
    size_t kept = 0;
    for (size_t i = 0; i < named->count; i++)
        if (kept == 0 || named->items[i] != named->items[kept - 1])
            named->items[kept++] = named->items[i];
    named->count = kept;
    return (tb_saved_point_t){lines, *named, tb_buf_str(&codec->state)};
}

void tb_point_writer_free(tb_point_codec_t *codec) {
    tb_buf_free(&codec->state);
    free(codec->named.items);
}

tb_point_codec_t tb_point_reader(const tb_saved_point_t *point, const tb_records_t *records) {
    tb_point_codec_t codec = {.is_reading = true, .point = point, .records = records};
    if (tb_point_require(&codec, tb_str_starts(point->state, FORMAT) &&
                                     records->count == point->named.count))
        codec.rest = tb_str_skip(point->state, strlen(FORMAT));
    return codec;
}

bool tb_point_reader_finish(const tb_point_codec_t *codec) {
    return !codec->has_failed && codec->rest.len == 0;
}

bool tb_point_require(tb_point_codec_t *codec, bool is_sound) {
    codec->has_failed |= !is_sound;
    return !codec->has_failed;
}

/* ---- Numbers: seven bits in each byte, the lowest first. The high bit says that more follow. */

static uint64_t read_number(tb_point_codec_t *codec) {
    uint64_t value = 0;
    for (unsigned shift = 0; tb_point_require(codec, codec->rest.len > 0 && shift < 64);
         shift += 7) {
        const uint8_t byte = (uint8_t)codec->rest.ptr[0];
        codec->rest = tb_str_skip(codec->rest, 1);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return value;
    }
    return 0;
}

uint64_t tb_point_number(tb_point_codec_t *codec, uint64_t value) {
    if (codec->is_reading)
        return read_number(codec);
    uint8_t *room = (uint8_t *)tb_buf_reserve(&codec->state, 10);
    size_t len = 0;
    uint64_t rest = value;
    for (; rest >= 0x80; rest >>= 7)
        room[len++] = (uint8_t)(rest | 0x80);
    room[len++] = (uint8_t)rest;
    codec->state.len += len;
    return value;
}

size_t tb_point_count(tb_point_codec_t *codec, size_t count) {
    count = tb_point_number(codec, count);
    return !codec->is_reading || tb_point_require(codec, count <= codec->rest.len) ? count : 0;
}

/* ---- Records ---- */

void tb_point_name_line(tb_point_codec_t *codec, uint64_t line) {
    tb_numbers_t *named = &codec->named;
    if (line == 0)
        return;
    named->items = tb_grow(named->items, named->count, &codec->named_capacity, sizeof line);
    named->items[named->count++] = line;
}

/* NULL after a failure. */
static const tb_record_t *find_record(tb_point_codec_t *codec, uint64_t line,
                                      tb_record_type_t type) {
    const tb_numbers_t named = codec->point->named;
    const uint64_t *found =
        named.count > 0 ? bsearch(&line, named.items, named.count, sizeof line, compare_lines)
                        : NULL;
    const tb_record_t *record = found ? codec->records->items[found - named.items] : NULL;
    const bool fits =
        record && !record->relayed && (type == TB_RECORD_OTHER || record->type == type);
    return tb_point_require(codec, fits) ? record : NULL;
}

static const tb_record_t *make_record(tb_point_codec_t *codec, tb_record_origin_t origin,
                                      tb_record_type_t type) {
    const tb_record_t *record = origin.line ? find_record(codec, origin.line, type) : NULL;
    if (origin.note != TB_NO_NOTE) {
        const bool is_note = type == TB_RECORD_MESSAGE && origin.note <= TB_NOTE_CANCELLED;
        return tb_point_require(codec, is_note) ? tb_note_record((tb_note_t)origin.note, record)
                                                : NULL;
    }
    if (origin.fallback_line == 0)
        return tb_record_hold(record);
    const tb_record_t *fallback = find_record(codec, origin.fallback_line, TB_RECORD_FALLBACK);
    return tb_point_require(codec, type == TB_RECORD_TURN) && record && fallback
               ? tb_turn_on_fallback(record, fallback)
               : NULL;
}

void tb_point_record(tb_point_codec_t *codec, const tb_record_t **place, tb_record_type_t type) {
    tb_record_origin_t origin = *place ? (*place)->origin : (tb_record_origin_t){0};
    TB_POINT_MEMBER(codec, origin.line);
    TB_POINT_MEMBER(codec, origin.fallback_line);
    TB_POINT_MEMBER(codec, origin.note);
    if (codec->is_reading) {
        *place = codec->has_failed ? NULL : make_record(codec, origin, type);
        return;
    }
    tb_point_name_line(codec, origin.line);
    tb_point_name_line(codec, origin.fallback_line);
}

void tb_point_records(tb_point_codec_t *codec, tb_records_t *records, tb_record_type_t type) {
    const size_t count = tb_point_count(codec, records->count);
    for (size_t i = 0; i < count; i++) {
        const tb_record_t *record = codec->is_reading ? NULL : records->items[i];
        tb_point_record(codec, &record, type);
        if (!tb_point_require(codec, record != NULL))
            return;
        if (codec->is_reading)
            tb_records_add(records, record);
    }
}
