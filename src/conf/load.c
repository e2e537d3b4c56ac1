/* Loads a configuration, and checks the settings that depend on each other. */
#include "conf/conf.h"
#include "conf/env.h"
#include "conf/fixed_paths.h"
#include "conf/load_clients.h"
#include "conf/load_console.h"
#include "conf/memory_default.h"
#include "conf/table.h"
#include "conf/tls_key_pair.h"
#include "conf/value.h"
#include "core/address.h"
#include "core/file.h"
#include "core/log_output.h"
#include "core/signing.h"
#include "core/utf8.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Sets `err` to "FILE:LINE: message", and yields false. */
#define refuse(file, setting, err, ...)                                                            \
    (tb_err_set(err, __VA_ARGS__), tb_conf_file_locate_error(file, setting, err))

/* ---- A controller's file ---- */

static bool check_launch(const tb_conf_t *conf, const char *subject, const char *name,
                         tb_launch_t *launch, tb_err_t *err) {
    if (!tb_is_name(name))
        return tb_fail(
            err,
            "a %s needs a name of letters, digits and \"._-\"; write one such as name = \"main\";",
            subject);
    if (conf->launcher == TB_LAUNCHER_PROCESS && !launch->secret_dir[0])
        return tb_fail(err, "%s \"%s\" has no secret_dir; set it to its credential directory",
                       subject, name);
    if (conf->launcher != TB_LAUNCHER_EXTERNAL)
        return true;
    if (!launch->job_id_file[0])
        return tb_fail(err,
                       "%s \"%s\" has no job_id_file, which the external launcher needs; set it "
                       "to the file from which its Job reads its id",
                       subject, name);
    return tb_conf_read_job_id(launch->job_id_file, launch->job_id, err);
}

static bool share_id(const tb_conf_t *conf, const tb_launch_t *a, const tb_launch_t *b) {
    return conf->launcher == TB_LAUNCHER_EXTERNAL && strcmp(a->job_id, b->job_id) == 0;
}

/* NULL if the two have no alias in common. */
static const char *shared_alias(const tb_model_t *a, const tb_model_t *b) {
    TB_GLOBS_EACH (alias, &a->aliases)
        TB_GLOBS_EACH (other, &b->aliases)
            if (strcmp(alias, other) == 0)
                return alias;
    return NULL;
}

static bool check_model(const tb_conf_t *conf, tb_model_t *model, tb_err_t *err) {
    if (!check_launch(conf, "model", model->name, &model->launch, err))
        return false;
    for (const tb_model_t *other = conf->models; other < model; other++) {
        if (strcmp(other->name, model->name) == 0)
            return tb_fail(err, "two models are named \"%s\"; rename one", model->name);
        if (share_id(conf, &other->launch, &model->launch))
            return tb_fail(err, "models \"%s\" and \"%s\" have one Job id; give each its own",
                           other->name, model->name);
        const char *alias = shared_alias(other, model);
        if (alias)
            return tb_fail(
                err, "models \"%s\" and \"%s\" both have the alias \"%s\"; remove it from one",
                other->name, model->name, alias);
    }
    return true;
}

static bool check_fallbacks(const tb_conf_t *conf, const tb_model_t *model, tb_err_t *err) {
    size_t count = 0;
    TB_GLOBS_EACH (name, &model->fallbacks) {
        if (++count > TB_FALLBACKS_MAX)
            return tb_fail(err, "fallbacks has more models than the limit of %d; remove some",
                           TB_FALLBACKS_MAX);
        bool exists = false;
        for (size_t i = 0; i < conf->model_count; i++)
            exists = exists || strcmp(conf->models[i].name, name) == 0;
        if (!exists)
            return tb_fail(
                err, "fallbacks has \"%s\", but no model has that name; name one in models", name);
        if (strcmp(name, model->name) == 0)
            return tb_fail(err, "model \"%s\" is among its own fallbacks; remove it there", name);
    }
    return true;
}

static bool check_channel(const tb_conf_t *conf, tb_channel_t *channel, tb_err_t *err) {
    if (!check_launch(conf, "channel", channel->name, &channel->launch, err))
        return false;
    if (channel->target_model[0] && !tb_conf_model(conf, tb_str(channel->target_model)))
        return tb_fail(err,
                       "target_model is \"%s\", but no model has that name; name one in models",
                       channel->target_model);
    bool shares_id = false;
    for (size_t i = 0; i < conf->model_count; i++)
        shares_id = shares_id || share_id(conf, &conf->models[i].launch, &channel->launch);
    for (const tb_channel_t *other = tb_conf_channels(conf); other < channel; other++) {
        if (strcmp(other->name, channel->name) == 0)
            return tb_fail(err, "two channels are named \"%s\"; rename one", channel->name);
        shares_id = shares_id || share_id(conf, &other->launch, &channel->launch);
    }
    if (shares_id)
        return tb_fail(err, "channel \"%s\" has another's Job id; give each its own",
                       channel->name);
    const tb_hash_t hash = tb_sha256(TB_BYTES_OF(*channel));
    tb_str_copy(channel->launch.revision, TB_REVISION_SIZE, tb_str(hash.hex));
    return true;
}

/* Reads one model or channel into `item`. Returns its group in the file, or NULL on failure. */
static const config_setting_t *read_item(const tb_conf_file_t *file, tb_job_type_t type,
                                         unsigned index, void *item, tb_err_t *err) {
    const config_setting_t *list = tb_conf_find(file, type == TB_JOB_LLM ? "models" : "channels");
    const config_setting_t *group = config_setting_get_elem(list, index);
    const tb_directive_t *table = type == TB_JOB_LLM ? tb_model_directives : tb_channel_directives;
    const bool ok = config_setting_is_group(group)
                        ? tb_directives_read(file, table, group, item, err)
                        : refuse(file, list, err, "each %s must be a group; put { } around it",
                                 tb_job_subjects[type]);
    return ok ? group : NULL;
}

static void warn_of_zero_budget(const tb_conf_file_t *file, const config_setting_t *group,
                                const tb_model_t *model) {
    const config_setting_t *setting = tb_directive_find(group, "daily_tokens");
    if (setting && model->daily_tokens == 0)
        tb_log(TB_WARN,
               "%s:%u: daily_tokens = 0 means that model \"%s\" has no budget; remove the setting, "
               "or to freeze the model, remove the model",
               file->path, config_setting_source_line(setting), model->name);
}

static bool read_models(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    for (unsigned i = 0; i < conf->model_count; i++) {
        const config_setting_t *group = read_item(file, TB_JOB_LLM, i, &conf->models[i], err);
        if (!group || !check_model(conf, &conf->models[i], err))
            return group && tb_conf_file_locate_error(file, group, err);
        warn_of_zero_budget(file, group, &conf->models[i]);
    }
    for (unsigned i = 0; i < conf->model_count; i++)
        if (!check_fallbacks(conf, &conf->models[i], err))
            return tb_conf_file_locate_error(
                file, config_setting_get_elem(tb_conf_find(file, "models"), i), err);
    qsort(conf->models, conf->model_count, sizeof conf->models[0], tb_compare_names);
    if (conf->default_model[0] && !conf->awaits_catalog &&
        !tb_conf_model(conf, tb_str(conf->default_model)))
        return refuse(file, tb_conf_find(file, "default_model"), err,
                      "default_model is \"%s\", but no model has that name; name one in models",
                      conf->default_model);
    return true;
}

static bool read_channels(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    tb_channel_t *channels = (tb_channel_t *)tb_conf_channels(conf);
    for (unsigned i = 0; i < conf->channel_count; i++) {
        const config_setting_t *group = read_item(file, TB_JOB_CHANNEL, i, &channels[i], err);
        if (group && !tb_directive_find(group, "type"))
            return refuse(file, group, err,
                          "a channel needs a type; write \"discord\" or \"slack\"");
        if (!group || !check_channel(conf, &channels[i], err))
            return group && tb_conf_file_locate_error(file, group, err);
    }
    qsort(channels, conf->channel_count, sizeof *channels, tb_compare_names);
    return true;
}

static bool check_tls(const tb_conf_file_t *file, const tb_conf_t *conf, tb_err_t *err) {
    const char *cert = conf->grpc.tls_cert, *key = conf->grpc.tls_key;
    if (!*cert != !*key)
        return refuse(file, tb_conf_find(file, *cert ? "grpc.tls_cert" : "grpc.tls_key"), err,
                      "grpc.tls_cert and grpc.tls_key go together; set both, or neither");
    tb_address_t listen;
    if (!*cert && tb_address_parse(conf->grpc.listen, &listen, err) && listen.tls)
        return refuse(file, tb_conf_find(file, "grpc.listen"), err,
                      "grpc.listen asks for TLS; set grpc.tls_cert and grpc.tls_key");
    if (!*cert && *conf->grpc.tls_client_ca)
        return refuse(file, tb_conf_find(file, "grpc.tls_client_ca"), err,
                      "grpc.tls_client_ca needs TLS; set grpc.tls_cert and grpc.tls_key too");
    return true;
}

static bool check_key_pairs(const tb_conf_file_t *file, const tb_conf_t *conf, tb_err_t *err) {
    if (!tb_conf_has_tls(conf))
        return true;
    const char *setting;
    tb_buf_t pairs = {0};
    const bool ok = tb_tls_key_pairs_read(conf, &pairs, &setting, err);
    tb_buf_wipe(&pairs);
    return ok || refuse(file, tb_conf_find(file, setting), err, "%s", err->text);
}

static bool check_signing_key(const tb_conf_file_t *file, const tb_conf_t *conf, tb_err_t *err) {
    if (!conf->history.signing_key_file[0])
        return true;
    tb_buf_t pem = {0};
    tb_signing_key_t *key = tb_signing_key_load(conf->history.signing_key_file, &pem, err);
    const bool ok = key != NULL;
    tb_signing_key_free(key);
    tb_buf_wipe(&pem);
    return ok || refuse(file, tb_conf_find(file, "history.signing_key_file"), err, "%s", err->text);
}

/* The sidecar's built-in configuration has no token and no certificate, and cannot be edited. */
static bool check_built_in_http(const tb_conf_t *conf, const tb_address_t *listen, tb_err_t *err) {
    return listen->is_unix || (conf->http.is_loopback && !listen->tls) ||
           tb_fail(
               err,
               "TIGHTBEAM_HTTP_LISTEN is \"%s\", but this sidecar has no token and no TLS, so it "
               "serves only its own pod; write 127.0.0.1:PORT or unix:PATH",
               conf->http.listen);
}

static bool check_http(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    const char *cert = conf->http.tls_cert, *key = conf->http.tls_key;
    if (!*cert != !*key)
        return refuse(file, tb_conf_find(file, *cert ? "http.tls_cert" : "http.tls_key"), err,
                      "http.tls_cert and http.tls_key go together; set both, or neither");
    tb_address_t listen;
    if (!tb_address_parse(conf->http.listen, &listen, err))
        return true; /* The API is off. */
    conf->http.is_loopback = !listen.is_unix && tb_host_is_loopback(tb_address_split(&listen).host);
    if (strcmp(file->path, TB_CONF_BUILT_IN) == 0)
        return check_built_in_http(conf, &listen, err);
    if (listen.tls && !*cert)
        return refuse(file, tb_conf_find(file, "http.listen"), err,
                      "http.listen asks for TLS; set http.tls_cert and http.tls_key");
    if (!listen.is_unix && !conf->http.is_loopback && !tb_conf_needs_token(conf) &&
        !conf->http.allow_anonymous)
        return refuse(file, tb_conf_find(file, "http.listen"), err,
                      "http.listen is \"%s\", where other machines could use the models without a "
                      "token; set clients or grpc.token_file, or listen on 127.0.0.1, or set "
                      "http.allow_anonymous = true",
                      conf->http.listen);
    return true;
}

static bool check_metrics(const tb_conf_file_t *file, const tb_conf_t *conf, tb_err_t *err) {
    tb_address_t listen;
    if (tb_address_parse(conf->metrics.listen, &listen, err) && listen.tls)
        return refuse(file, tb_conf_find(file, "metrics.listen"), err,
                      "metrics.listen asks for TLS, which it lacks; write HOST:PORT or unix:PATH");
    return true;
}

/* The trace worker parses the URL, and reads the files. */
static bool check_tracing(const tb_conf_file_t *file, const tb_conf_t *conf, tb_err_t *err) {
    const char *url = conf->tracing.otlp_url;
    if (!url[0])
        return (!conf->tracing.headers_file[0] && !conf->tracing.ca_file[0]) ||
               refuse(file, tb_conf_find(file, "tracing"), err,
                      "tracing has files but no collector; set tracing.otlp_url, or remove them");
    const config_setting_t *setting = tb_conf_find(file, "tracing.otlp_url");
    if (strncasecmp(url, "http://", strlen("http://")) != 0 &&
        strncasecmp(url, "https://", strlen("https://")) != 0)
        return refuse(file, setting, err,
                      "tracing.otlp_url is not an http:// or https:// URL; write one such as "
                      "http://127.0.0.1:4318");
    const char *host = strstr(url, "//") + 2;
    return !memchr(host, '@', strcspn(host, "/?#")) ||
           refuse(file, setting, err,
                  "tracing.otlp_url has a user name or password; put an Authorization header in "
                  "tracing.headers_file instead");
}

static bool check_sidecar(const tb_conf_file_t *file, tb_conf_t *conf, const tb_conf_t *running,
                          tb_err_t *err) {
    if (conf->mode != TB_MODE_SIDECAR)
        return !conf->sidecar.mcp_dir[0] ||
               refuse(file, tb_conf_find(file, "sidecar.mcp_dir"), err,
                      "only a sidecar uses MCP servers; set sidecar.socket too");
    if (conf->launcher != TB_LAUNCHER_PROCESS || tb_conf_find(file, "grpc.listen"))
        return refuse(
            file, tb_conf_find(file, "sidecar.socket"), err,
            "a sidecar has no gRPC listener, and its Job is its child; remove grpc.listen "
            "and launcher");
    conf->sidecar.has_mcp = running
                                ? running->sidecar.has_mcp
                                : conf->sidecar.mcp_dir[0] &&
                                      (access(conf->sidecar.mcp_dir, F_OK) == 0 || errno != ENOENT);
    return true;
}

static bool check_reload(const tb_conf_file_t *file, const tb_conf_t *conf,
                         const tb_conf_t *running, tb_err_t *err) {
    const char *changed = NULL;
    if (conf->mode == TB_MODE_JOB)
        changed = "job";
    if (conf->grpc.security != running->grpc.security)
        changed = "grpc.tls_cert";
    if (conf->http.security != running->http.security)
        changed = "http.tls_cert";
    for (const tb_directive_t *row = tb_main_directives; row->name; row++)
        if (row->needs_restart && memcmp((const char *)conf + row->offset,
                                         (const char *)running + row->offset, row->size) != 0)
            changed = row->name;
    return !changed || refuse(file, tb_conf_find(file, changed), err,
                              "this change to %s needs a restart; undo it, or restart", changed);
}

/* ---- Loading ---- */

static bool open_file(tb_conf_file_t *file, const char *path, tb_err_t *err) {
    if (strcmp(path, TB_CONF_BUILT_IN) != 0)
        return tb_conf_file_open(file, path, err);
    return tb_conf_file_from_text(file, path, tb_built_in_conf, tb_fixed_path("/").text, err) ||
           tb_fail(err, "%s; correct TIGHTBEAM_PREFIX", err->text);
}

static bool count_items(const tb_conf_file_t *file, const char *name, size_t most, size_t *count,
                        tb_err_t *err) {
    const config_setting_t *list = tb_conf_find(file, name);
    *count = list ? (size_t)config_setting_length(list) : 0;
    if (list && !config_setting_is_list(list) && !config_setting_is_array(list))
        return refuse(file, list, err, "%s must be a list; write %s = ( { ... }, { ... } );", name,
                      name);
    if (*count > most)
        return refuse(file, list, err, "this version takes at most %zu %s; remove the others", most,
                      name);
    return true;
}

/* The file is not read here, since the master must not hold the password. */
static bool check_database(const tb_conf_file_t *file, tb_conf_t *conf, const tb_conf_t *running,
                           tb_err_t *err) {
    if (!tb_conf_has_database(conf))
        return true;
    if (conf->mode == TB_MODE_SIDECAR)
        return refuse(file, tb_conf_find(file, "history.postgres_file"), err,
                      "a sidecar keeps its history in files; remove history.postgres_file");
    if (running)
        memcpy(conf->history.replica, running->history.replica, sizeof conf->history.replica);
    else
        snprintf(conf->history.replica, sizeof conf->history.replica, "%.16s", tb_random_id().hex);
    return true;
}

static tb_mode_t mode_of(const tb_conf_file_t *file, const tb_conf_t *conf) {
    if (tb_conf_find(file, "job"))
        return TB_MODE_JOB;
    return conf->sidecar.socket[0] ? TB_MODE_SIDECAR : TB_MODE_CONTROLLER;
}

/* Reads all but the catalog, and fills the fields that follow from the settings. */
static bool read_main(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    if (!tb_directives_read(file, tb_main_directives, config_root_setting(&file->parsed), conf,
                            err))
        return false;
    if (!tb_conf_override_log_format(&conf->log_format, err))
        return false;
    conf->mode = mode_of(file, conf);
    if (conf->mode == TB_MODE_SIDECAR && !tb_conf_complete_sidecar(conf, err))
        return false;
    conf->grpc.security = conf->grpc.tls_cert[0] ? TB_LISTEN_TLS : TB_LISTEN_PLAINTEXT;
    conf->http.security =
        conf->http.listen[0] && conf->http.tls_cert[0] ? TB_LISTEN_TLS : TB_LISTEN_PLAINTEXT;
    conf->awaits_catalog = conf->launcher == TB_LAUNCHER_KUBERNETES && conf->mode != TB_MODE_JOB;
    const uint32_t default_mib = tb_memory_default_mib("");
    if (conf->max_memory_mib == 0)
        conf->max_memory_mib = default_mib;
    conf->max_stored_mib = tb_memory_max_stored_mib(conf->max_memory_mib, default_mib);
    conf->job.max_memory_mib = conf->max_memory_mib;
    return true;
}

static bool read_settings(const tb_conf_file_t *file, tb_conf_t *conf, const tb_conf_t *running,
                          tb_err_t *err) {
    if (!read_main(file, conf, err))
        return false;
    if (conf->awaits_catalog && conf->model_count > 0)
        return refuse(file, tb_conf_find(file, "models"), err,
                      "the kubernetes launcher takes its models from TightbeamModel resources; "
                      "remove models");
    if (conf->awaits_catalog && conf->channel_count > 0)
        return refuse(file, tb_conf_find(file, "channels"), err,
                      "the kubernetes launcher takes its channels from TightbeamChannel resources; "
                      "remove channels");
    if (conf->awaits_catalog && !tb_conf_complete_kubernetes(conf, err))
        return tb_conf_file_locate_error(file, tb_conf_find(file, "kubernetes"), err);
    if (running && !check_reload(file, conf, running, err))
        return false;
    if (conf->mode == TB_MODE_JOB && conf->model_count + conf->channel_count > 0)
        return refuse(
            file, tb_conf_find(file, "job"), err,
            "a file with a job block runs a Job, which has no models or channels; give the Job a "
            "file of its own");
    if (conf->mode == TB_MODE_JOB)
        return tb_conf_complete_job(&conf->job, err) ||
               tb_conf_file_locate_error(file, tb_conf_find(file, "job"), err);
    return read_models(file, conf, err) && read_channels(file, conf, err);
}

static bool check_listeners(const tb_conf_file_t *file, tb_conf_t *conf, const tb_conf_t *running,
                            tb_err_t *err) {
    return conf->mode == TB_MODE_JOB ||
           (check_tls(file, conf, err) && check_http(file, conf, err) &&
            check_key_pairs(file, conf, err) && check_signing_key(file, conf, err) &&
            check_database(file, conf, running, err) && check_metrics(file, conf, err) &&
            check_tracing(file, conf, err) && tb_conf_load_console(file, conf, err) &&
            check_sidecar(file, conf, running, err));
}

static const tb_directive_t *row_at(size_t offset) {
    const tb_directive_t *row = tb_main_directives;
    while (row->offset != offset)
        row++;
    return row;
}

/* `file` is NULL if it cannot be parsed. A wrong value is reported with the other settings. */
static void apply_log_format(const tb_conf_file_t *file) {
    tb_conf_t *conf = tb_alloc(sizeof *conf);
    if (file)
        tb_directive_read(file, row_at(offsetof(tb_conf_t, log_format)),
                          config_root_setting(&file->parsed), conf, &(tb_err_t){0});
    tb_conf_override_log_format(&conf->log_format, &(tb_err_t){0});
    tb_log_set_format(conf->log_format);
    free(conf);
}

static tb_conf_t *load(const char *path, const tb_conf_t *running, bool applies_log_format,
                       tb_err_t *err) {
    tb_conf_file_t file;
    const bool is_parsed = open_file(&file, path, err);
    if (applies_log_format)
        apply_log_format(is_parsed ? &file : NULL);
    tb_conf_t *conf = NULL;
    size_t models, channels, clients;
    if (is_parsed && count_items(&file, "models", TB_MODELS_MAX, &models, err) &&
        count_items(&file, "channels", TB_CHANNELS_MAX, &channels, err) &&
        count_items(&file, "clients", TB_CLIENTS_MAX, &clients, err)) {
        conf =
            tb_alloc(sizeof *conf + models * sizeof(tb_model_t) + channels * sizeof(tb_channel_t));
        conf->channel_count = channels;
        conf->model_count = models;
        if (!read_settings(&file, conf, running, err) ||
            !tb_conf_load_clients(&file, clients, &conf, err) ||
            !check_listeners(&file, conf, running, err)) {
            free(conf);
            conf = NULL;
        }
    }
    const size_t invalid_line = conf ? tb_utf8_first_invalid_line(tb_str(file.text)) : 0;
    if (invalid_line)
        tb_log(TB_WARN, "%s:%zu: this line is not UTF-8; save the file as UTF-8", path,
               invalid_line);
    tb_conf_file_close(&file);
    return conf;
}

tb_conf_t *tb_conf_load(const char *path, const tb_conf_t *running, tb_err_t *err) {
    return load(path, running, false, err);
}

tb_conf_t *tb_conf_load_to_run(const char *path, tb_err_t *err) {
    return load(path, NULL, true, err);
}

static bool read_one_path(const char *path, size_t offset, char out[TB_PATH_SIZE], tb_err_t *err) {
    const tb_directive_t *row = row_at(offset);
    tb_conf_file_t file;
    tb_conf_t conf = {0};
    const bool ok = open_file(&file, path, err) &&
                    tb_directive_read(&file, row, config_root_setting(&file.parsed), &conf, err);
    tb_conf_file_close(&file);
    memcpy(out, (const char *)&conf + offset, TB_PATH_SIZE);
    return ok;
}

bool tb_conf_pid_file(const char *path, char pid_file[TB_PATH_SIZE], tb_err_t *err) {
    return read_one_path(path, offsetof(tb_conf_t, pid_file), pid_file, err);
}

bool tb_conf_history_dir(const char *path, char dir[TB_PATH_SIZE], tb_err_t *err) {
    return read_one_path(path, offsetof(tb_conf_t, history.dir), dir, err);
}

bool tb_conf_postgres_file(const char *path, char postgres_file[TB_PATH_SIZE], tb_err_t *err) {
    return read_one_path(path, offsetof(tb_conf_t, history.postgres_file), postgres_file, err);
}
