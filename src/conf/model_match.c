#include "conf/model_match.h"

#include "core/utf8.h"

#include <limits.h>

#define SHOWN_NAME_MAX 80
#define LISTED_NAMES_MAX 640 /* In bytes, so that the list and the remedy fit in an error. */
#define EXACT INT_MAX

typedef struct {
    const tb_model_t *model;
    int specificity;
} match_t;

/* An alias without a star ranks above all others, which rank by their other characters. */
static int specificity_of(const char *alias) {
    if (!strchr(alias, '*'))
        return EXACT;
    int count = 0;
    for (; *alias; alias++)
        count += *alias != '*';
    return count;
}

/* The models are sorted, so in a tie the first by name wins. */
static match_t match_alias(const tb_conf_t *conf, const tb_client_conf_t *client, tb_str_t name) {
    match_t best = {.specificity = -1};
    if (name.len > TB_GLOB_MAX)
        return best;
    TB_USABLE_MODELS_EACH (model, conf, client)
        TB_GLOBS_EACH (alias, &model->aliases)
            if (specificity_of(alias) > best.specificity && tb_glob_match(alias, name))
                best = (match_t){model, specificity_of(alias)};
    return best;
}

/* The name may become part of a URL's path, where dots alone would name another directory. */
static bool is_safe_to_pass(tb_str_t name) {
    size_t dots = 0;
    while (dots < name.len && name.ptr[dots] == '.')
        dots++;
    return dots < name.len && name.len <= TB_GLOB_MAX && tb_str_is_word(name, "._-");
}

static void describe_no_match(const tb_conf_t *conf, const tb_client_conf_t *client, tb_str_t shown,
                              tb_err_t *err) {
    tb_err_set(err, "no model has the name or the alias \"%.*s\"; ", TB_FMT(shown));
    if (!tb_conf_next_usable_model(conf, client, NULL)) {
        tb_err_set(err, "%sthere are no models, so have the operator add one", err->text);
        return;
    }
    size_t listed = 0, left_out = 0;
    TB_USABLE_MODELS_EACH (model, conf, client) {
        if (strlen(err->text) < LISTED_NAMES_MAX)
            tb_err_set(err, "%s%s\"%s\"", err->text, listed++ ? ", " : "ask for one of ",
                       model->name);
        else
            left_out++;
    }
    if (left_out > 0)
        tb_err_set(err, "%s and %zu more", err->text, left_out);
    tb_err_set(err, "%s, or have the operator add it to a model's aliases", err->text);
}

const tb_model_t *tb_conf_match_model(const tb_conf_t *conf, const tb_client_conf_t *client,
                                      tb_str_t name, tb_err_t *err) {
    match_t match = {.model = tb_conf_usable_model(conf, client, name)};
    if (!match.model)
        match = match_alias(conf, client, name);
    if (!match.model && conf->mode == TB_MODE_SIDECAR)
        match.model = tb_conf_default_model(conf, client);
    if (match.model &&
        (!match.model->pass_model || match.specificity == EXACT || is_safe_to_pass(name)))
        return match.model;

    char escaped[SHOWN_NAME_MAX];
    const tb_str_t shown = {escaped, tb_utf8_escape(escaped, sizeof escaped, name)};
    if (match.model)
        tb_err_set(err,
                   "model \"%s\" cannot pass the name \"%.*s\" to its provider; ask for a name of "
                   "1 to %d letters, digits and \"._-\", or have the operator add this one, in "
                   "full, to the model's aliases",
                   match.model->name, TB_FMT(shown), TB_GLOB_MAX);
    else
        describe_no_match(conf, client, shown, err);
    return NULL;
}

/* The name is probably another vendor's, so the fallback's own `model` comes first. */
bool tb_fallback_passes_name(const tb_model_t *fallback, tb_str_t name) {
    const bool takes_any_name = !fallback->model[0] && !fallback->aliases.text[0];
    return fallback->pass_model && is_safe_to_pass(name) &&
           (takes_any_name || tb_globs_match(&fallback->aliases, name));
}
