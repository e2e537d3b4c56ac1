#include "history/cutback.h"

#include "json/json.h"

static const struct {
    tb_cutbacks_t cutback;
    const char *name, *leaves_out;
} rows[] = {
    {TB_STRICT_FORM, "strict_form", "the original call ids and role order"},
    {TB_SIMPLE_SCHEMAS, "simple_schemas", "details of the tools' schemas"},
    {TB_NO_OPTIONAL_FIELDS, "no_optional_fields", "optional fields"},
    {TB_NO_REASONING, "no_reasoning", "earlier reasoning"},
    {TB_NO_IMAGES, "no_images", "images"},
    {TB_NO_PDFS, "no_pdfs", "PDFs"},
    {TB_NO_UNANSWERED, "no_unanswered", "unanswered messages"},
    {TB_EARLIER_TOOLS, "earlier_tools", "the new tools"},
    {TB_EARLIER_SYSTEM, "earlier_system", "the new system prompt"},
    {TB_HALF_WINDOW, "half_window", "the older half of the messages"},
    {TB_EIGHTH_WINDOW, "eighth_window", "most earlier messages"},
    {TB_SMALLEST_WINDOW, "smallest_window", "all earlier exchanges"},
    {TB_FITTING_WINDOW, "fitting_window", "earlier messages"},
    {TB_NO_OVERSIZED, "no_oversized", "long unanswered messages"},
};

void tb_cutbacks_put(tb_buf_t *out, const char *key, tb_cutbacks_t cutbacks) {
    if (cutbacks == 0)
        return;
    TB_JSON_IN_ARRAY (out, key)
        for (size_t i = 0; i < TB_COUNT(rows); i++)
            if (cutbacks & rows[i].cutback)
                tb_json_add_cstring(out, NULL, rows[i].name);
}

tb_cutbacks_t tb_cutbacks_get(const tb_json_t *object, const char *key) {
    tb_cutbacks_t cutbacks = 0;
    TB_JSON_EACH_ITEM (name, tb_json_get(object, key))
        for (size_t i = 0; i < TB_COUNT(rows); i++)
            if (tb_str_is(tb_json_string(name), rows[i].name))
                cutbacks |= rows[i].cutback;
    return cutbacks;
}

void tb_cutbacks_describe(tb_buf_t *out, tb_cutbacks_t cutbacks) {
    const size_t start = out->len;
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        if (cutbacks & rows[i].cutback)
            tb_buf_printf(out, "%s%s", out->len > start ? ", " : "", rows[i].leaves_out);
}
