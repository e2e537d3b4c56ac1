#include "protocol/translator.h"

#include "json/json.h"

void tb_translator_refuse(tb_translator_t *translator, const tb_json_t *place, const char *what,
                          const char *remedy) {
    tb_review_refuse(translator->review, place, 400, "not_translatable",
                     "%s cannot be translated for this model, which speaks another protocol; %s, "
                     "or use a model that speaks the protocol \"%s\"",
                     what, remedy, tb_protocol_names[translator->protocol]);
}

void tb_translator_leave_out(tb_translator_t *translator, const char *kind, tb_str_t name) {
    tb_review_note(translator->review, kind, name, "it cannot be translated");
}

const tb_json_t *tb_translator_get(tb_translator_t *translator, const tb_json_t *object,
                                   const char *name, tb_json_type_t type) {
    static const char *const type_names[] = {[TB_JSON_BOOL] = "true or false",
                                             [TB_JSON_NUMBER] = "a number",
                                             [TB_JSON_STRING] = "a string",
                                             [TB_JSON_ARRAY] = "an array",
                                             [TB_JSON_OBJECT] = "an object"};
    const tb_json_t *value = tb_json_get_given(object, name);
    if (!value || value->type == type)
        return value;
    tb_translator_reject(translator, value, "the value has the wrong type; send %s",
                         type_names[type]);
    return NULL;
}

tb_str_t tb_translator_schema(tb_translator_t *translator, const tb_json_t *schema) {
    tb_str_t text = {0};
    tb_err_t err;
    if (!tb_json_object_text(translator->pool, schema->span, &text, &err))
        tb_translator_reject(translator, schema, "the schema is %s; correct it", err.text);
    return text;
}
