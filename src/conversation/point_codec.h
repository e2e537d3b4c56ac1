/* Writes the state of a saved point (history/saved_point.h), or reads it. One function serves both
 * ways, so the two cannot disagree: each call takes a member's value, and gives back either that
 * value or the one that it has read.
 *
 * What is read may have been edited. After any fault `has_failed` is set, and all further values
 * are 0 or NULL. */
#pragma once

#include "history/record.h"
#include "history/saved_point.h"

typedef struct {
    bool is_reading, has_failed;

    /* Writing. */
    tb_buf_t state;
    tb_numbers_t named;
    size_t named_capacity;

    /* Reading. */
    tb_str_t rest;
    const tb_saved_point_t *point;
    const tb_records_t *records; /* One for each named line. */
} tb_point_codec_t;

tb_point_codec_t tb_point_writer(void);
/* The point borrows from the writer. */
tb_saved_point_t tb_point_writer_finish(tb_point_codec_t *codec, uint64_t lines);
void tb_point_writer_free(tb_point_codec_t *codec);

/* Borrows both arguments. It fails at once if another version has written the point. */
tb_point_codec_t tb_point_reader(const tb_saved_point_t *point, const tb_records_t *records);
bool tb_point_reader_finish(const tb_point_codec_t *codec); /* True if all was read, and sound. */

uint64_t tb_point_number(tb_point_codec_t *codec, uint64_t value);
#define TB_POINT_MEMBER(codec, member)                                                             \
    ((member) = (__typeof__(member))tb_point_number(codec, (uint64_t)(member)))
/* For the length of a list whose items follow. */
size_t tb_point_count(tb_point_codec_t *codec, size_t count);
/* Fails unless `is_sound`, and returns whether all is still well. */
bool tb_point_require(tb_point_codec_t *codec, bool is_sound);

/* Has the line loaded with the point, and adds nothing to the state. Only for writing. */
void tb_point_name_line(tb_point_codec_t *codec, uint64_t line);
/* `*place` is NULL or a record of that type; TB_RECORD_OTHER stands for any type of an own turn.
 * A record that is read is held. */
void tb_point_record(tb_point_codec_t *codec, const tb_record_t **place, tb_record_type_t type);
void tb_point_records(tb_point_codec_t *codec, tb_records_t *records, tb_record_type_t type);
