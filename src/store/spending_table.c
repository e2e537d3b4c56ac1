#include "store/spending_table.h"

#include "core/list.h"
#include "core/map.h"
#include "json/json.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define VERSION 1
#define KEY_SIZE (sizeof(tb_date_t) + 21 + TB_CLIENT_NAME_SIZE + TB_NAME_SIZE + 2)

/* One sum. There may be many, so it takes only the room that its names need. */
typedef struct {
    tb_link_t link;
    tb_spending_row_t row;
    char key[]; /* "ORIGIN DAY CLIENT MODEL", and then a copy of the client's name. */
} sum_t;

typedef struct {
    char key[24]; /* The change's number. */
    tb_link_t link;
    tb_spending_change_t change;
} reservation_t;

struct tb_spending_table {
    tb_list_t sums, reservations;
    tb_map_t sums_by_key, reservations_by_key;
    size_t row_count;
    uint64_t writer, number; /* Of the latest change. */
};

#define SUM_OF(each) TB_OWNER(each, sum_t, link)
#define RESERVATION_OF(each) TB_OWNER(each, reservation_t, link)

tb_spending_table_t *tb_spending_table_new(void) {
    tb_spending_table_t *table = tb_alloc(sizeof *table);
    tb_list_init(&table->sums);
    tb_list_init(&table->reservations);
    return table;
}

void tb_spending_table_free(tb_spending_table_t *table) {
    if (!table)
        return;
    tb_map_clear(&table->sums_by_key);
    tb_map_clear(&table->reservations_by_key);
    TB_LIST_EACH (link, &table->sums)
        free(SUM_OF(link));
    TB_LIST_EACH (link, &table->reservations)
        free(RESERVATION_OF(link));
    free(table);
}

/* ---- Changes ---- */

static sum_t *new_sum(tb_spending_table_t *table, const char *key, const tb_spending_row_t *row) {
    const size_t key_size = strlen(key) + 1, client_size = strlen(row->client) + 1;
    sum_t *sum = tb_alloc(sizeof *sum + key_size + client_size);
    memcpy(sum->key, key, key_size);
    memcpy(sum->key + key_size, row->client, client_size);
    sum->row = (tb_spending_row_t){row->day, sum->key + key_size,
                                   .model = strrchr(sum->key, ' ') + 1, .origin = row->origin};
    tb_map_add(&table->sums_by_key, sum->key);
    tb_list_append(&table->sums, &sum->link);
    table->row_count++;
    return sum;
}

static sum_t *find_sum(const tb_spending_table_t *table, const tb_spending_row_t *row,
                       char key[KEY_SIZE]) {
    snprintf(key, KEY_SIZE, "%" PRIu64 " %s %s %s", row->origin, tb_date_of_day(row->day).text,
             row->client, row->model);
    char *found = tb_map_get(&table->sums_by_key, key);
    return found ? TB_OWNER(found, sum_t, key) : NULL;
}

/* False if there is nothing to add. */
static bool add_row(tb_spending_table_t *table, const tb_spending_row_t *row) {
    if (memcmp(&row->spending, &(tb_spending_t){0}, sizeof row->spending) == 0)
        return false;
    char key[KEY_SIZE];
    sum_t *sum = find_sum(table, row, key);
    tb_spending_add(&(sum ? sum : new_sum(table, key, row))->row.spending, &row->spending);
    return true;
}

static void add_to_sum(tb_spending_table_t *table, const tb_spending_change_t *change) {
    add_row(table, &(tb_spending_row_t){change->day, change->client, change->model,
                                        .spending = change->spending});
}

static void open_reservation(tb_spending_table_t *table, const tb_spending_change_t *change) {
    reservation_t *reservation = tb_alloc(sizeof *reservation);
    snprintf(reservation->key, sizeof reservation->key, "%" PRIu64, change->number);
    reservation->change = *change;
    tb_map_add(&table->reservations_by_key, reservation);
    tb_list_append(&table->reservations, &reservation->link);
    table->row_count++;
}

static void close_reservation(tb_spending_table_t *table, reservation_t *reservation) {
    tb_map_remove(&table->reservations_by_key, reservation);
    tb_list_remove(&reservation->link);
    table->row_count--;
    free(reservation);
}

size_t tb_spending_table_charge_reservations(tb_spending_table_t *table) {
    size_t count = 0;
    TB_LIST_EACH (link, &table->reservations) {
        add_to_sum(table, &RESERVATION_OF(link)->change);
        close_reservation(table, RESERVATION_OF(link));
        count++;
    }
    return count;
}

bool tb_spending_change_valid(const tb_spending_change_t *change) {
    const tb_str_t client = {change->client, strnlen(change->client, sizeof change->client)};
    return tb_client_name_valid(client) && strnlen(change->model, TB_NAME_SIZE) < TB_NAME_SIZE &&
           tb_is_name(change->model) && change->day >= 0 && change->day <= TB_LAST_DAY;
}

bool tb_spending_table_apply(tb_spending_table_t *table, const tb_spending_change_t *change) {
    if (change->writer != table->writer)
        tb_spending_table_charge_reservations(table);
    else if (change->number <= table->number)
        return false;
    table->writer = change->writer;
    table->number = change->number;
    if (change->is_reservation) {
        open_reservation(table, change);
        return true;
    }
    char key[sizeof((reservation_t *)NULL)->key];
    snprintf(key, sizeof key, "%" PRIu64, change->settles);
    reservation_t *settled = tb_map_get(&table->reservations_by_key, key);
    if (settled)
        close_reservation(table, settled);
    add_to_sum(table, change);
    return true;
}

void tb_spending_table_add(tb_spending_table_t *table, const tb_spending_row_t *row) {
    if (!row->is_reservation) {
        add_row(table, row);
        return;
    }
    tb_spending_change_t change = {.writer = table->writer,
                                   .number = ++table->number,
                                   .is_reservation = true,
                                   .day = row->day,
                                   .spending = row->spending};
    tb_str_copy(change.client, sizeof change.client, tb_str(row->client));
    tb_str_copy(change.model, sizeof change.model, tb_str(row->model));
    open_reservation(table, &change);
}

bool tb_spending_table_is_empty(const tb_spending_table_t *table) {
    return table->row_count == 0;
}

static int compare_days(const void *a, const void *b) {
    const tb_spending_row_t *x = a, *y = b;
    return (x->day > y->day) - (x->day < y->day);
}

tb_spending_row_t *tb_spending_table_rows(const tb_spending_table_t *table, size_t *count) {
    tb_spending_row_t *rows = tb_alloc((table->row_count + 1) * sizeof *rows), *next = rows;
    TB_LIST_EACH (link, &table->sums)
        *next++ = SUM_OF(link)->row;
    TB_LIST_EACH (link, &table->reservations) {
        const tb_spending_change_t *change = &RESERVATION_OF(link)->change;
        *next++ = (tb_spending_row_t){change->day, change->client, change->model, change->spending,
                                      .is_reservation = true};
    }
    *count = table->row_count;
    qsort(rows, *count, sizeof *rows, compare_days);
    return rows;
}

static int64_t last_day_to_merge(const tb_spending_table_t *table, size_t most) {
    size_t count, days = 0;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &count);
    int64_t last = TB_MERGED_DAY;
    for (size_t i = count; last == TB_MERGED_DAY && i-- > 0;) {
        days += i + 1 == count || rows[i].day != rows[i + 1].day;
        if (days > TB_BUDGET_DAYS && count - i > most)
            last = rows[i].day;
    }
    free(rows);
    return last;
}

void tb_spending_table_merge_old_days(tb_spending_table_t *table, size_t most) {
    if (table->row_count <= most)
        return;
    const int64_t last = last_day_to_merge(table, most);
    TB_LIST_EACH (link, &table->sums) {
        sum_t *sum = SUM_OF(link);
        if (sum->row.day == TB_MERGED_DAY || sum->row.day > last)
            continue;
        tb_spending_row_t merged = sum->row;
        merged.day = TB_MERGED_DAY;
        add_row(table, &merged);
        tb_map_remove(&table->sums_by_key, sum->key);
        tb_list_remove(link);
        table->row_count--;
        free(sum);
    }
}

/* ---- Amounts ---- */

static const struct {
    const char *key;
    size_t offset;
} amounts[] = {
    {"attempts", offsetof(tb_spending_t, attempts)},
    {"unpriced_attempts", offsetof(tb_spending_t, unpriced_attempts)},
    {"input_tokens", offsetof(tb_spending_t, input_tokens)},
    {"output_tokens", offsetof(tb_spending_t, output_tokens)},
    {"cached_input_tokens", offsetof(tb_spending_t, cached_input_tokens)},
    {"cache_write_input_tokens", offsetof(tb_spending_t, cache_write_input_tokens)},
    {"estimated_tokens", offsetof(tb_spending_t, estimated_tokens)},
    {"cost_nano_usd", offsetof(tb_spending_t, cost)},
    {"estimated_nano_usd", offsetof(tb_spending_t, estimated_cost)},
};

static uint64_t *amount_of(tb_spending_t *spending, size_t index) {
    return (uint64_t *)((char *)spending + amounts[index].offset);
}

/* ---- Imports ---- */

/* The first day that has a sum of its own, if earlier days have been merged. Otherwise 0. */
static int64_t first_single_day(const tb_spending_table_t *table, uint64_t origin) {
    bool has_merged = false;
    int64_t first = TB_LAST_DAY;
    TB_LIST_EACH (link, &table->sums) {
        const tb_spending_row_t *row = &SUM_OF(link)->row;
        if (row->day == TB_MERGED_DAY)
            has_merged |= row->origin == origin;
        else if (row->day < first)
            first = row->day;
    }
    return has_merged ? first : 0;
}

static bool has_origin(const tb_spending_table_t *table, uint64_t origin) {
    TB_LIST_EACH (link, &table->sums)
        if (SUM_OF(link)->row.origin == origin)
            return true;
    return false;
}

void tb_spending_table_merge(tb_spending_table_t *table, uint64_t our_id,
                             const tb_spending_table_t *theirs, uint64_t their_id,
                             void (*added)(void *ctx, const tb_spending_row_t *row), void *ctx) {
    /* A merged sum cannot be compared with single days. So once we have sums of that history, the
     * days that either side has merged are left as they are. */
    const uint64_t origin = their_id == our_id ? 0 : their_id;
    const int64_t ours_from = first_single_day(table, origin);
    const int64_t theirs_from = has_origin(table, origin) ? first_single_day(theirs, 0) : 0;
    TB_LIST_EACH (link, &theirs->sums) {
        tb_spending_row_t row = SUM_OF(link)->row;
        row.origin = row.origin == 0 ? origin : row.origin == our_id ? 0 : row.origin;
        if (row.origin == origin && (row.day < ours_from || row.day < theirs_from))
            continue;
        char key[KEY_SIZE];
        sum_t *known = find_sum(table, &row, key);
        for (size_t i = 0; known && i < TB_COUNT(amounts); i++) {
            uint64_t *amount = amount_of(&row.spending, i);
            const uint64_t counted = *amount_of(&known->row.spending, i);
            *amount = *amount > counted ? *amount - counted : 0;
        }
        if (add_row(table, &row))
            added(ctx, &row);
    }
}

/* ---- Lines ---- */

void tb_spending_put_amounts(tb_buf_t *out, tb_spending_t spending) {
    for (size_t i = 0; i < TB_COUNT(amounts); i++) {
        const uint64_t amount = *amount_of(&spending, i);
        if (amount > 0)
            tb_json_add_uint(out, amounts[i].key, amount);
    }
}

static void put_row(tb_buf_t *out, tb_spending_row_t row) {
    tb_json_add_cstring(out, "day", tb_date_of_day(row.day).text);
    tb_json_add_cstring(out, "client", row.client);
    tb_json_add_cstring(out, "model", row.model);
    if (row.origin > 0)
        tb_json_add_uint(out, "origin", row.origin);
    tb_spending_put_amounts(out, row.spending);
}

static void open_line(tb_buf_t *out, const char *event) {
    tb_json_open_document(out);
    tb_json_add_uint(out, "v", VERSION);
    tb_json_add_cstring(out, "event", event);
}

static void close_line(tb_buf_t *out) {
    tb_json_close_object(out);
    tb_buf_puts(out, "\n");
}

void tb_spending_change_put(tb_buf_t *out, const tb_spending_change_t *change) {
    open_line(out, change->is_reservation ? "reserved" : "spent");
    tb_json_add_uint(out, "writer", change->writer);
    tb_json_add_uint(out, "number", change->number);
    if (change->settles > 0)
        tb_json_add_uint(out, "settles", change->settles);
    put_row(out, (tb_spending_row_t){change->day, change->client, change->model,
                                     .spending = change->spending});
    close_line(out);
}

void tb_spending_table_put(tb_buf_t *out, const tb_spending_table_t *table) {
    TB_LIST_EACH (link, &table->sums) {
        open_line(out, "sum");
        put_row(out, SUM_OF(link)->row);
        close_line(out);
    }
    TB_LIST_EACH (link, &table->reservations)
        tb_spending_change_put(out, &RESERVATION_OF(link)->change);
    open_line(out, "compacted");
    tb_json_add_uint(out, "writer", table->writer);
    tb_json_add_uint(out, "number", table->number);
    close_line(out);
}

static bool get_row(const tb_json_t *line, tb_spending_change_t *change) {
    for (size_t i = 0; i < TB_COUNT(amounts); i++) {
        const tb_json_t *given = tb_json_get(line, amounts[i].key);
        const uint64_t amount = tb_json_get_uint64(line, amounts[i].key);
        if (given && amount == 0 && !tb_str_is(given->span, "0"))
            return false;
        *amount_of(&change->spending, i) = amount;
    }
    return tb_date_parse(tb_json_get_string(line, "day"), &change->day) &&
           tb_str_copy(change->client, sizeof change->client, tb_json_get_string(line, "client")) &&
           tb_str_copy(change->model, sizeof change->model, tb_json_get_string(line, "model")) &&
           tb_spending_change_valid(change);
}

static bool take_line(tb_spending_table_t *table, const tb_json_t *line) {
    const tb_str_t event = tb_json_get_string(line, "event");
    tb_spending_change_t change = {.writer = tb_json_get_uint64(line, "writer"),
                                   .number = tb_json_get_uint64(line, "number"),
                                   .is_reservation = tb_str_is(event, "reserved"),
                                   .settles = tb_json_get_uint64(line, "settles")};
    if (tb_str_is(event, "compacted")) {
        tb_spending_table_apply(table, &change);
        return true;
    }
    if (!get_row(line, &change))
        return false;
    if (tb_str_is(event, "sum"))
        add_row(table,
                &(tb_spending_row_t){change.day, change.client, change.model, change.spending,
                                     .origin = tb_json_get_uint64(line, "origin")});
    else if (change.number > 0 && (change.is_reservation || tb_str_is(event, "spent")))
        tb_spending_table_apply(table, &change);
    else
        return false;
    return true;
}

/* A power loss leaves zeros or junk where the disk lacks a block that was never synced. */
static bool has_junk(tb_str_t line) {
    for (size_t i = 0; i < line.len; i++)
        if ((unsigned char)line.ptr[i] < '\t')
            return true;
    return false;
}

bool tb_spending_table_load(tb_spending_table_t *table, const char *path, tb_str_t lines,
                            tb_err_t *err) {
    /* Junk may hold newlines, so bad lines that follow each other are judged together. */
    size_t first_bad = 0;
    bool are_torn = false;
    tb_str_t rest = tb_str_skip_bom(lines), text;
    for (size_t number = 1; tb_str_next_line(&rest, &text); number++) {
        if (tb_str_trim(text).len == 0)
            continue;
        tb_pool_t *pool = tb_pool_new();
        const tb_json_t *line = tb_json_read_stored(pool, text, 1, err);
        const bool is_later = tb_json_get_count(line, "v") > VERSION;
        const bool is_taken = !is_later && take_line(table, line);
        tb_pool_free(pool);
        if (is_later)
            return tb_fail(err, "%s:%zu: written by a later version of tightbeam; use that version",
                           path, number);
        if (!is_taken) {
            const bool is_cut_short = text.ptr + text.len == lines.ptr + lines.len;
            first_bad = first_bad > 0 || is_cut_short ? first_bad : number;
            are_torn |= has_junk(text);
        } else if (first_bad > 0 && !are_torn) {
            break;
        } else {
            first_bad = 0;
            are_torn = false;
        }
    }
    return first_bad == 0 || are_torn ||
           tb_fail(err,
                   "%s:%zu: the line is damaged; correct it, or remove it and accept "
                   "that budgets forget it",
                   path, first_bad);
}
