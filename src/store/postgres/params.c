#include "store/postgres/params.h"

#include "core/log.h"

#include <endian.h>
#include <limits.h>

/* What comes before the elements of an array. All of it is big-endian. */
typedef struct {
    uint32_t dimensions, has_nulls, type, count, first_index;
} array_header_t;

static const unsigned array_types[] = {
    [TB_PG_BOOL] = 1000, [TB_PG_BYTES] = 1001, [TB_PG_INT] = 1016, [TB_PG_TEXT] = 1009};

static tb_str_t encode_bool(bool value) {
    return value ? TB_STR("\1") : TB_STR("\0");
}

static int next_place(const tb_pg_params_t *params) {
    if (params->count == TB_PG_PARAMS_MAX)
        tb_die("a statement has more than %d parameters", TB_PG_PARAMS_MAX);
    return params->count;
}

static void add(tb_pg_params_t *params, unsigned type, tb_str_t value) {
    const int place = next_place(params);
    if (value.len > INT_MAX)
        tb_die("a statement's parameter has %zu bytes", value.len);
    params->types[place] = type;
    params->values[place] = value.len > 0 ? value.ptr : "";
    params->lengths[place] = (int)value.len;
    params->count++;
}

void tb_pg_add_int(tb_pg_params_t *params, int64_t value) {
    uint64_t *number = &params->numbers[next_place(params)];
    *number = htobe64((uint64_t)value);
    add(params, TB_PG_INT, TB_BYTES_OF(*number));
}

void tb_pg_add_bool(tb_pg_params_t *params, bool value) {
    add(params, TB_PG_BOOL, encode_bool(value));
}

void tb_pg_add_text(tb_pg_params_t *params, tb_str_t value) {
    add(params, TB_PG_TEXT, value);
}

void tb_pg_add_bytes(tb_pg_params_t *params, tb_str_t value) {
    add(params, TB_PG_BYTES, value);
}

void tb_pg_add_null(tb_pg_params_t *params) {
    add(params, 0, TB_STR(""));
    params->values[params->count - 1] = NULL;
}

static void leave_room_for_header(tb_pg_array_t *array) {
    static const array_header_t empty;
    if (array->encoded.len == 0)
        tb_buf_add(&array->encoded, TB_BYTES_OF(empty));
}

void tb_pg_add_array(tb_pg_params_t *params, tb_pg_array_t *array) {
    /* The server finds the nulls by itself. */
    const array_header_t header = {.dimensions = htobe32(1),
                                   .type = htobe32(array->type),
                                   .count = htobe32((uint32_t)array->count),
                                   .first_index = htobe32(1)};
    leave_room_for_header(array);
    memcpy(array->encoded.data, &header, sizeof header);
    add(params, array_types[array->type], tb_buf_str(&array->encoded));
}

static void begin_element(tb_pg_array_t *array, uint32_t length) {
    const uint32_t encoded = htobe32(length);
    leave_room_for_header(array);
    tb_buf_add(&array->encoded, TB_BYTES_OF(encoded));
    array->count++;
}

static void add_element(tb_pg_array_t *array, tb_pg_type_t type, tb_str_t value) {
    if (type != array->type)
        tb_die("an array of type %d was given an element of type %d", array->type, type);
    begin_element(array, (uint32_t)value.len);
    tb_buf_add(&array->encoded, value);
}

void tb_pg_array_add_int(tb_pg_array_t *array, int64_t value) {
    const uint64_t encoded = htobe64((uint64_t)value);
    add_element(array, TB_PG_INT, TB_BYTES_OF(encoded));
}

void tb_pg_array_add_bool(tb_pg_array_t *array, bool value) {
    add_element(array, TB_PG_BOOL, encode_bool(value));
}

void tb_pg_array_add_text(tb_pg_array_t *array, tb_str_t value) {
    add_element(array, TB_PG_TEXT, value);
}

void tb_pg_array_add_bytes(tb_pg_array_t *array, tb_str_t value) {
    add_element(array, TB_PG_BYTES, value);
}

void tb_pg_array_add_null(tb_pg_array_t *array) {
    begin_element(array, UINT32_MAX);
}

void tb_pg_array_free(tb_pg_array_t *array) {
    tb_buf_free(&array->encoded);
    array->count = 0;
}
