#include "server/stats.h"

#include "core/decimal.h"
#include "core/log_output.h"
#include "core/version.h"
#include "history/layout.h"
#include "http/listener.h"
#include "server/stats_table.h"
#include "store/health_client.h"
#include "trace/link.h"
#include "json/writer.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PREFIX "tightbeam_"
#define OPEN_TURNS_MAX 1000

#define EACH_METRIC(metric)                                                                        \
    for (const tb_metric_t *(metric) = tb_metric_table; (metric)->name; (metric)++)
#define EACH_SERIES(each, metric)                                                                  \
    for (const tb_series_t *(each) = (metric)->series; (each)->size; (each)++)

/* ---- Samples ---- */

static tb_sample_t sample_model(tb_engine_t *engine, const tb_model_t *model) {
    return (tb_sample_t){TB_OF_MODEL, model->name, .model = tb_engine_model_stats(engine, model),
                         .daily_tokens = model->daily_tokens};
}

static tb_sample_t sample_client(tb_engine_t *engine, const tb_client_conf_t *client) {
    return (tb_sample_t){
        TB_OF_CLIENT,
        client->name,
        .client = tb_turns_of_client(tb_engine_turns(engine), client->name),
        .paused = tb_pauses_obstacle(tb_engine_pauses(engine), tb_str(client->name)) != NULL,
        .spending = tb_ledger_stats(tb_engine_ledger(engine), client->name),
        .daily_usd = client->daily_usd,
        .monthly_usd = client->monthly_usd,
        .client_daily_tokens = client->daily_tokens};
}

static void sample_database(tb_sample_t *server) {
    const tb_database_stats_t stats = tb_health_client_database();
    server->database.up = (tb_limit_t){true, stats.replicas > 0};
    server->database.replicas = (tb_limit_t){true, stats.replicas};
    server->database.statements = (tb_limit_t){true, stats.statements};
    server->database.losses = (tb_limit_t){true, stats.losses};
}

/* The caller frees the result. */
static tb_sample_t *take_samples(const tb_server_state_t *server_state, size_t *count) {
    const tb_conf_t *conf = tb_engine_conf(server_state->engine);
    tb_sample_t *samples = tb_alloc(
        (2 + TB_WORKER_COUNT + conf->model_count + conf->channel_count + conf->client_count) *
        sizeof *samples);
    tb_sample_t *next = samples;
    *next++ = (tb_sample_t){TB_OF_BUILD, TB_VERSION, .up = 1};
    *next++ =
        (tb_sample_t){TB_OF_SERVER,
                      .engine = tb_engine_stats(server_state->engine),
                      .start_time = server_state->start_time,
                      .draining = server_state->draining,
                      .job_hangs = server_state->job_hangs,
                      .dropped_log_lines = tb_log_dropped_lines(),
                      .spans = tb_trace_link_counts(),
                      .http_connections = tb_http_listener_connections(),
                      .bad_tokens = tb_access_bad_tokens(tb_engine_access(server_state->engine))};
    if (tb_conf_has_database(conf))
        sample_database(next - 1);
    for (size_t id = 0; id < TB_WORKER_COUNT; id++)
        if (server_state->workers[id].starts > 0)
            *next++ = (tb_sample_t){TB_OF_WORKER, tb_worker_names[id],
                                    .up = server_state->workers[id].ready,
                                    .hangs = server_state->workers[id].hangs,
                                    .restarts = server_state->workers[id].starts - 1};
    for (size_t i = 0; i < conf->model_count; i++)
        *next++ = sample_model(server_state->engine, &conf->models[i]);
    for (size_t i = 0; i < conf->channel_count; i++) {
        const tb_channel_t *channel = &tb_conf_channels(conf)[i];
        *next++ = (tb_sample_t){
            TB_OF_CHANNEL, channel->name,
            .channel = tb_channels_stats(tb_engine_channels(server_state->engine), channel->name)};
    }
    for (size_t i = 0; i < conf->client_count; i++)
        *next++ = sample_client(server_state->engine, &tb_conf_clients(conf)[i]);
    *count = (size_t)(next - samples);
    return samples;
}

static const void *field_of(const tb_sample_t *sample, const tb_series_t *series) {
    return (const char *)sample + series->offset;
}

static tb_limit_t number_of(const tb_sample_t *sample, const tb_metric_t *metric,
                            const tb_series_t *series) {
    const void *field = field_of(sample, series);
    if (series->size == sizeof(tb_limit_t))
        return *(const tb_limit_t *)field;
    const uint64_t number =
        series->size == sizeof(uint64_t) ? *(const uint64_t *)field : *(const size_t *)field;
    return (tb_limit_t){number > 0 || !metric->zero_is_unset, number};
}

/* ---- JSON ---- */

static void add_value(tb_buf_t *out, const char *key, const tb_metric_t *metric,
                      const tb_series_t *series, const tb_sample_t *sample) {
    if (metric->type == TB_HISTOGRAM) {
        const tb_histogram_t *histogram = field_of(sample, series);
        TB_JSON_IN_OBJECT (out, key) {
            tb_json_add_uint(out, "count", histogram->count);
            tb_json_add_double(out, "sum", TB_SECONDS(histogram->sum));
        }
        return;
    }
    const tb_limit_t number = number_of(sample, metric, series);
    if (!number.is_set)
        tb_json_add_null(out, key);
    else if (metric->is_money)
        tb_json_add_billionths(out, key, number.value);
    else
        tb_json_add_uint(out, key, number.value < INT64_MAX ? number.value : INT64_MAX);
}

static void add_name(tb_buf_t *out, const char *key, const char *name) {
    if (name[0])
        tb_json_add_cstring(out, key, name);
    else
        tb_json_add_null(out, key);
}

static void add_last_answer(tb_buf_t *out, const tb_job_profile_t *last) {
    TB_JSON_IN_OBJECT (out, "last_answer") {
        add_name(out, "provider", last->provider);
        add_name(out, "model", last->model);
    }
}

/* The member "turns.open" is "open" in the group "turns". In the table, the members of a group
 * follow each other. */
static void add_members(tb_buf_t *out, const tb_sample_t *sample) {
    tb_str_t open_group = {0};
    EACH_METRIC (metric) {
        EACH_SERIES (series, metric) {
            const char *member = series->member;
            if (!member || metric->scope != sample->scope)
                continue;
            const char *dot = strchr(member, '.');
            const tb_str_t group = {member, dot ? (size_t)(dot - member) : 0};
            if (open_group.len > 0 && !tb_str_eq(group, open_group))
                tb_json_close_object(out);
            if (group.len > 0 && !tb_str_eq(group, open_group)) {
                tb_json_add_key(out, group);
                tb_json_open_object(out, NULL);
            }
            open_group = group;
            add_value(out, dot ? dot + 1 : member, metric, series, sample);
        }
    }
    if (open_group.len > 0)
        tb_json_close_object(out);
    if (sample->scope == TB_OF_MODEL)
        add_last_answer(out, &sample->model.turns.last_answer);
}

static void add_by_name(tb_buf_t *out, const tb_sample_t *samples, size_t count, tb_scope_t scope) {
    for (size_t i = 0; i < count; i++)
        if (samples[i].scope == scope)
            TB_JSON_IN_OBJECT (out, samples[i].name)
                add_members(out, &samples[i]);
}

static void add_open_turns(tb_buf_t *out, tb_engine_t *engine) {
    tb_open_turn_t *turns = tb_alloc(OPEN_TURNS_MAX * sizeof *turns);
    const size_t count = tb_turns_list_open(tb_engine_turns(engine), turns, OPEN_TURNS_MAX);
    TB_JSON_IN_ARRAY (out, "open_turns")
        for (size_t i = 0; i < count; i++)
            TB_JSON_IN_OBJECT (out, NULL) {
                const tb_str_t id = tb_str(turns[i].conversation_id);
                tb_json_add_string(out, "client", tb_conversation_id_client(id));
                tb_json_add_string(out, "conversation", tb_conversation_id_name(id));
                add_name(out, "model", turns[i].model);
                tb_json_add_cstring(out, "state", turns[i].is_queued ? "queued" : "running");
                tb_json_add_double(out, "age_seconds", TB_SECONDS(turns[i].age));
            }
    free(turns);
}

void tb_stats_put_json(tb_buf_t *out, const tb_server_state_t *server_state, bool lists_turns) {
    size_t count;
    tb_sample_t *samples = take_samples(server_state, &count);
    TB_JSON_DOCUMENT (out) {
        TB_JSON_IN_OBJECT (out, "models")
            add_by_name(out, samples, count, TB_OF_MODEL);
        TB_JSON_IN_OBJECT (out, "channels")
            add_by_name(out, samples, count, TB_OF_CHANNEL);
        TB_JSON_IN_OBJECT (out, "clients")
            add_by_name(out, samples, count, TB_OF_CLIENT);
        for (size_t i = 0; i < count; i++)
            if (samples[i].scope == TB_OF_SERVER)
                add_members(out, &samples[i]);
        if (lists_turns)
            add_open_turns(out, server_state->engine);
    }
    free(samples);
}

/* ---- Prometheus ---- */

/* A line up to its value. A series has its subject's label, if any, and then `label`, if any. */
static void put_series(tb_buf_t *out, const tb_metric_t *metric, const char *suffix,
                       const tb_sample_t *sample, const char *label, const char *value) {
    static const char *const subjects[] = {[TB_OF_BUILD] = "version",
                                           [TB_OF_WORKER] = "worker",
                                           [TB_OF_MODEL] = "model",
                                           [TB_OF_CHANNEL] = "channel",
                                           [TB_OF_CLIENT] = "client"};
    const char *subject = subjects[sample->scope];
    tb_buf_printf(out, PREFIX "%s%s", metric->name, suffix);
    if (subject)
        tb_buf_printf(out, "{%s=\"%s\"", subject, sample->name);
    if (label)
        tb_buf_printf(out, "%c%s=\"%s\"", subject ? ',' : '{', label, value);
    tb_buf_puts(out, subject || label ? "} " : " ");
}

static void put_histogram(tb_buf_t *out, const tb_metric_t *metric, const tb_sample_t *sample) {
    const tb_histogram_t *histogram = field_of(sample, metric->series);
    for (size_t i = 0; i < TB_HISTOGRAM_BOUNDS; i++) {
        char bound[32];
        snprintf(bound, sizeof bound, "%g", TB_SECONDS(tb_histogram_bounds[i]));
        put_series(out, metric, "_bucket", sample, "le", bound);
        tb_buf_printf(out, "%" PRIu64 "\n", histogram->at_most[i]);
    }
    put_series(out, metric, "_bucket", sample, "le", "+Inf");
    tb_buf_printf(out, "%" PRIu64 "\n", histogram->count);
    put_series(out, metric, "_sum", sample, NULL, NULL);
    tb_buf_printf(out, "%.3f\n", TB_SECONDS(histogram->sum));
    put_series(out, metric, "_count", sample, NULL, NULL);
    tb_buf_printf(out, "%" PRIu64 "\n", histogram->count);
}

static void put_numbers(tb_buf_t *out, const tb_metric_t *metric, const tb_sample_t *sample) {
    EACH_SERIES (series, metric) {
        const tb_limit_t number = number_of(sample, metric, series);
        if (!number.is_set)
            continue;
        put_series(out, metric, "", sample, metric->label, series->label_value);
        if (metric->is_money)
            tb_buf_printf(out, "%s\n", tb_decimal_of_billionths(number.value, 0).text);
        else
            tb_buf_printf(out, "%" PRIu64 "\n", number.value);
    }
}

void tb_stats_put_prometheus(tb_buf_t *out, const tb_server_state_t *server_state) {
    static const char *const types[] = {
        [TB_COUNTER] = "counter", [TB_GAUGE] = "gauge", [TB_HISTOGRAM] = "histogram"};
    size_t count;
    tb_sample_t *samples = take_samples(server_state, &count);
    EACH_METRIC (metric) {
        tb_buf_printf(out, "# HELP " PREFIX "%s %s\n# TYPE " PREFIX "%s %s\n", metric->name,
                      metric->help, metric->name, types[metric->type]);
        for (const tb_sample_t *sample = samples; sample < samples + count; sample++)
            if (sample->scope == metric->scope)
                (metric->type == TB_HISTOGRAM ? put_histogram : put_numbers)(out, metric, sample);
    }
    free(samples);
}
