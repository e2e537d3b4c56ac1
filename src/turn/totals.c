#include "turn/totals.h"

#include "conf/catalog.h"
#include "core/client_name.h"
#include "core/map.h"

#include <stdlib.h>

const tb_ms_t tb_histogram_bounds[TB_HISTOGRAM_BOUNDS] = {
    5, 25, 100, 250, 500, 1000, 2500, 5000, 10000, 30000, 60000, 300000, 900000};

struct tb_totals {
    tb_map_t rows, client_rows;
};

typedef struct {
    char model_name[TB_NAME_SIZE];
    tb_model_totals_t totals;
} row_t;

static tb_model_totals_t *need_model(tb_totals_t *totals, const char *model_name) {
    row_t *row = tb_map_get(&totals->rows, model_name);
    if (!row) {
        row = tb_alloc(sizeof *row);
        tb_str_copy(row->model_name, sizeof row->model_name, tb_str(model_name));
        tb_map_add(&totals->rows, row);
    }
    return &row->totals;
}

static void add_time(tb_histogram_t *histogram, tb_ms_t time) {
    for (size_t i = 0; i < TB_HISTOGRAM_BOUNDS; i++)
        histogram->at_most[i] += time <= tb_histogram_bounds[i];
    histogram->count++;
    histogram->sum += time;
}

static void note_answerer(tb_job_profile_t *last, const tb_receipt_t *receipt) {
    if (!receipt)
        return;
    tb_str_copy(last->provider, sizeof last->provider, receipt->provider);
    tb_str_copy(last->model, sizeof last->model, receipt->provider_model);
}

void tb_totals_count_first_delta(tb_totals_t *totals, const char *model_name, tb_ms_t elapsed) {
    add_time(&need_model(totals, model_name)->first_delta, elapsed);
}

void tb_totals_count_ending(tb_totals_t *totals, const char *model_name, const tb_record_t *ending,
                            tb_ms_t elapsed) {
    tb_model_totals_t *model = need_model(totals, model_name);
    add_time(&model->duration, elapsed);
    if (ending->type == TB_RECORD_MESSAGE) {
        model->completed++;
        note_answerer(&model->last_answer, ending->receipt);
        tb_usage_add(&model->usage, ending->message.usage);
    } else if (ending->type == TB_RECORD_FAILED) {
        model->failed++;
        model->failed_by_kind[ending->ending.error.kind]++;
        tb_usage_add(&model->usage, ending->ending.error.usage);
    } else {
        model->cancelled++;
    }
}

void tb_totals_count_fallback(tb_totals_t *totals, const tb_record_t *fallback) {
    tb_model_totals_t *model = need_model(totals, fallback->ending.failed_model.ptr);
    model->fallbacks++;
    tb_usage_add(&model->usage, fallback->ending.error.usage);
}

tb_model_totals_t tb_totals_of_model(const tb_totals_t *totals, const char *model_name) {
    const row_t *row = tb_map_get(&totals->rows, model_name);
    return row ? row->totals : (tb_model_totals_t){0};
}

typedef struct {
    char client[TB_CLIENT_NAME_SIZE];
    tb_client_totals_t totals;
} client_row_t;

static tb_client_totals_t *need_client(tb_totals_t *totals, tb_str_t client) {
    client_row_t wanted = {0};
    tb_str_copy(wanted.client, sizeof wanted.client, client);
    client_row_t *row = tb_map_get(&totals->client_rows, wanted.client);
    if (!row) {
        *(row = tb_alloc(sizeof *row)) = wanted;
        tb_map_add(&totals->client_rows, row);
    }
    return &row->totals;
}

void tb_totals_count_client_ending(tb_totals_t *totals, tb_str_t name, const tb_record_t *ending) {
    tb_client_totals_t *client = need_client(totals, name);
    if (ending->type == TB_RECORD_MESSAGE)
        client->completed++;
    else if (ending->type == TB_RECORD_FAILED)
        client->failed++;
    else
        client->cancelled++;
}

void tb_totals_count_client_refusal(tb_totals_t *totals, tb_str_t client, tb_status_t status) {
    need_client(totals, client)->refused[status]++;
}

tb_client_totals_t tb_totals_of_client(const tb_totals_t *totals, const char *client) {
    const client_row_t *row = tb_map_get(&totals->client_rows, client);
    return row ? row->totals : (tb_client_totals_t){0};
}

tb_totals_t *tb_totals_new(void) {
    return tb_alloc(sizeof(tb_totals_t));
}

void tb_totals_free(tb_totals_t *totals) {
    for (row_t *row; (row = tb_map_any(&totals->rows)); free(row))
        tb_map_remove(&totals->rows, row);
    for (client_row_t *row; (row = tb_map_any(&totals->client_rows)); free(row))
        tb_map_remove(&totals->client_rows, row);
    free(totals);
}
