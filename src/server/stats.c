#include "server/stats.h"

#include "core/version.h"
#include "server/stats_table.h"

#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PREFIX "tightbeam_"

#define EACH_METRIC(metric)                                                                        \
    for (const tb_metric_t *(metric) = tb_metric_table; (metric)->name; (metric)++)
#define EACH_SERIES(each, metric)                                                                  \
    for (const tb_series_t *(each) = (metric)->series; (each)->size; (each)++)

/* ---- Samples ---- */

static tb_sample_t sample_model(tb_engine_t *engine, const tb_model_t *model) {
    tb_sample_t sample = {TB_OF_MODEL, model->name, .model = tb_engine_model_stats(engine, model),
                          .daily_tokens = model->daily_tokens};
    sample.account = *sample.model.account;
    for (size_t kind = 0; kind < TB_ERROR_KINDS; kind++)
        sample.failed += sample.account.failed[kind];
    return sample;
}

/* The caller frees the result. */
static tb_sample_t *take_samples(const tb_server_state_t *server_state, size_t *count) {
    const tb_conf_t *conf = tb_engine_conf(server_state->engine);
    tb_sample_t *samples =
        tb_alloc((2 + TB_WORKER_COUNT + conf->model_count + conf->channel_count) * sizeof *samples);
    tb_sample_t *next = samples;
    *next++ = (tb_sample_t){TB_OF_BUILD, TB_VERSION, .up = 1};
    *next++ =
        (tb_sample_t){TB_OF_SERVER, .engine = tb_engine_stats(server_state->engine),
                      .start_time = server_state->start_time, .draining = server_state->draining};
    for (size_t id = 0; id < TB_WORKER_COUNT; id++)
        if (server_state->workers[id].starts > 0)
            *next++ = (tb_sample_t){TB_OF_WORKER, tb_worker_names[id],
                                    .up = server_state->workers[id].ready,
                                    .restarts = server_state->workers[id].starts - 1};
    for (size_t i = 0; i < conf->model_count; i++)
        *next++ = sample_model(server_state->engine, &conf->models[i]);
    for (size_t i = 0; i < conf->channel_count; i++) {
        const tb_channel_t *channel = &tb_conf_channels(conf)[i];
        *next++ = (tb_sample_t){TB_OF_CHANNEL, channel->name,
                                .channel = tb_mail_stats(server_state->engine, channel)};
    }
    *count = (size_t)(next - samples);
    return samples;
}

static const void *field_of(const tb_sample_t *sample, const tb_series_t *series) {
    return (const char *)sample + series->offset;
}

static uint64_t number_of(const tb_sample_t *sample, const tb_series_t *series) {
    const void *field = field_of(sample, series);
    return series->size == sizeof(uint64_t) ? *(const uint64_t *)field : *(const size_t *)field;
}

/* ---- JSON ---- */

/* Makes it if it is not there. */
static json_t *group_in(json_t *object, tb_str_t name) {
    if (!json_object_getn(object, name.ptr, name.len))
        json_object_setn_new(object, name.ptr, name.len, json_object());
    return json_object_getn(object, name.ptr, name.len);
}

static json_t *json_of(const tb_metric_t *metric, const tb_series_t *series,
                       const tb_sample_t *sample) {
    if (metric->type == TB_HISTOGRAM) {
        const tb_histogram_t *histogram = field_of(sample, series);
        return json_pack("{sIsf}", "count", (json_int_t)histogram->count, "sum",
                         TB_SECONDS(histogram->sum));
    }
    const uint64_t number = number_of(sample, series);
    if (number == 0 && metric->zero_is_unset)
        return json_null();
    return json_integer(number < INT64_MAX ? (json_int_t)number : INT64_MAX);
}

static void add_members(json_t *object, const tb_sample_t *sample) {
    EACH_METRIC (metric) {
        EACH_SERIES (series, metric) {
            const char *member = series->member;
            if (!member || metric->scope != sample->scope)
                continue;
            const char *dot = strchr(member, '.');
            json_t *group =
                dot ? group_in(object, (tb_str_t){member, (size_t)(dot - member)}) : object;
            json_object_set_new(group, dot ? dot + 1 : member, json_of(metric, series, sample));
        }
    }
}

static int add_bytes(const char *bytes, size_t size, void *out) {
    tb_buf_add(out, (tb_str_t){bytes, size});
    return 0;
}

void tb_stats_put_json(tb_buf_t *out, const tb_server_state_t *server_state) {
    size_t count;
    tb_sample_t *samples = take_samples(server_state, &count);
    json_t *root = json_object();
    json_t *const lists[] = {[TB_OF_MODEL] = group_in(root, TB_STR("models")),
                             [TB_OF_CHANNEL] = group_in(root, TB_STR("channels"))};
    for (const tb_sample_t *sample = samples; sample < samples + count; sample++)
        add_members(lists[sample->scope] ? group_in(lists[sample->scope], tb_str(sample->name))
                                         : root,
                    sample);
    json_dump_callback(root, add_bytes, out, JSON_COMPACT);
    json_decref(root);
    free(samples);
}

/* ---- Prometheus ---- */

/* A line up to its value. A series has its subject's label, if any, and then `label`, if any. */
static void put_series(tb_buf_t *out, const tb_metric_t *metric, const char *suffix,
                       const tb_sample_t *sample, const char *label, const char *value) {
    static const char *const subjects[] = {[TB_OF_BUILD] = "version",
                                           [TB_OF_WORKER] = "worker",
                                           [TB_OF_MODEL] = "model",
                                           [TB_OF_CHANNEL] = "channel"};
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
        const uint64_t number = number_of(sample, series);
        if (number == 0 && metric->zero_is_unset)
            continue;
        put_series(out, metric, "", sample, metric->label, series->label_value);
        tb_buf_printf(out, "%" PRIu64 "\n", number);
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
