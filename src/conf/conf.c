#include "conf/conf.h"

#include <string.h>

const tb_channel_t *tb_conf_channels(const tb_conf_t *conf) {
    return (const tb_channel_t *)(conf->models + conf->model_count);
}

tb_str_t tb_conf_catalog(const tb_conf_t *conf) {
    return (tb_str_t){(const char *)conf->models, conf->model_count * sizeof(tb_model_t) +
                                                      conf->channel_count * sizeof(tb_channel_t)};
}

size_t tb_conf_size(const tb_conf_t *conf) {
    return sizeof *conf + tb_conf_catalog(conf).len;
}

tb_conf_t *tb_conf_with_catalog(const tb_conf_t *conf, tb_str_t catalog, size_t model_count) {
    if (model_count > catalog.len / sizeof(tb_model_t))
        return NULL;
    const size_t channel_bytes = catalog.len - model_count * sizeof(tb_model_t);
    if (channel_bytes % sizeof(tb_channel_t) != 0)
        return NULL;
    tb_conf_t *copy = tb_alloc(sizeof *copy + catalog.len);
    memcpy(copy, conf, sizeof *conf);
    if (catalog.len > 0)
        memcpy(copy->models, catalog.ptr, catalog.len);
    copy->awaits_catalog = false;
    copy->model_count = model_count;
    copy->channel_count = channel_bytes / sizeof(tb_channel_t);
    return copy;
}

const tb_model_t *tb_conf_model(const tb_conf_t *conf, tb_str_t name) {
    for (size_t i = 0; i < conf->model_count; i++)
        if (tb_str_is(name, conf->models[i].name))
            return &conf->models[i];
    return NULL;
}

const tb_model_t *tb_conf_default_model(const tb_conf_t *conf) {
    if (conf->default_model[0])
        return tb_conf_model(conf, tb_str(conf->default_model));
    const tb_model_t *model = tb_conf_model(conf, TB_STR("default"));
    return model || conf->model_count == 0 ? model : &conf->models[0];
}

const tb_channel_t *tb_conf_channel(const tb_conf_t *conf, tb_str_t name) {
    const tb_channel_t *channels = tb_conf_channels(conf);
    for (size_t i = 0; i < conf->channel_count; i++)
        if (tb_str_is(name, channels[i].name))
            return &channels[i];
    return NULL;
}
