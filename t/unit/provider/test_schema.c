#include "provider/schema.h"
#include "provider/schema_pattern.h"
#include "provider/schema_simple.h"
#include "support/talk.h"

#define ROOT(members) "{'type':'object','properties':{" members "}}"
#define NOTE(members) "'description':'" TB_SCHEMA_NOTE "{" members "}'"

static const tb_tool_rules_t lenient = {0}, simple = {.is_simple = true},
                             openai = {{.has_openai_checks = true}, .is_simple = false},
                             anthropic = {{.property_names = TB_ANTHROPIC_NAMES},
                                          .is_simple = false};

static tb_tool_t adapt(tb_talk_t *talk, tb_tool_t tool, tb_tool_rules_t rules) {
    tb_property_names_t names = {.pool = talk->pool};
    tool = tb_schema_adapt(talk->pool, &tool, rules, &names);
    tb_property_names_free(&names);
    assert_true(tb_json_is_valid(tool.parameters));
    return tool;
}

static void check(tb_talk_t *talk, tb_tool_rules_t rules, const char *given, const char *sent) {
    const tb_tool_t tool = adapt(talk, (tb_tool_t){.parameters = tb_talk_json(talk, given)}, rules);
    assert_str(tool.parameters, tb_talk_json(talk, sent).ptr);
}

/* Each row has the schema of the property "a", as it is given and as it is sent. */
static void check_rows(tb_talk_t *talk, tb_tool_rules_t rules, const char *const (*rows)[2],
                       size_t count) {
    for (size_t i = 0; i < count; i++)
        check(talk, rules, tb_pool_printf(talk->pool, ROOT("'a':%s"), rows[i][0]).ptr,
              tb_pool_printf(talk->pool, ROOT("'a':%s"), rows[i][1]).ptr);
}

static void test_a_good_schema_stays_byte_for_byte(void **state) {
    const char *good =
        "{ '$schema':'http://json-schema.org/draft-07/schema#', 'type':'object',\n'properties':{"
        "'required':{'type':['string','null'],'default':null,'pattern':'^[a-z\\\\d_-]{1,3}?$'},"
        "'\\u0061.b':{'$ref':'#/$defs/a~1%20b','x-any':{'type':7}},'any':true,"
        "'type':{'type':'array','items':{'const':{'required':true}},'maxItems':1e2}},"
        "'$defs':{'a/ b':{'anyOf':[{'$ref':'#'},{'maximum':12345678901234567890}]}},"
        "'required':[],'additionalProperties':false}";
    check(*state, openai, good, good);
    check(*state, anthropic, good, good);
}

static void test_each_invalid_form_is_repaired(void **state) {
    static const char *const rows[][2] = {
        {"{'type':'Int'}", "{'type':'integer'}"},
        {"{'type':['str','string',null]}", "{'type':['string','null']}"},
        {"{'type':'any'}", "{" NOTE("\\'type\\':\\'any\\'") "}"},
        {"'bool'", "{'type':'boolean'}"},
        {"'A city.'", "{'description':'A city.'}"},
        {"null", "{}"},
        {"{'title':null,'enum':[],'properties':[],'required':{},'anyOf':[]}", "{}"},
        {"{'minimum':1,'exclusiveMinimum':true,'maximum':2,'exclusiveMaximum':false}",
         "{'minimum':1,'exclusiveMinimum':1,'maximum':2}"},
        {"{'$schema':'http://json-schema.org/draft-04/schema#','$id':'#/properties/a'}", "{}"},
        {"{'items':[{'type':'int'}]}", "{'prefixItems':[{'type':'integer'}]}"},
        {"{'properties':{'x':{'required':true},'y':{'required':false}}}",
         "{'properties':{'x':{},'y':{}},'required':['x']}"},
        {"{'required':['x','x',1]}", "{'required':['x']}"},
        {"{'type':'string','type':'number'}", "{'type':'number'}"},
        {"{'description':'N.','maxLength':-1}",
         "{'description':'N.\\n" TB_SCHEMA_NOTE "{\\'maxLength\\':-1}'}"},
        {"{'pattern':'('}", "{" NOTE("\\'pattern\\':\\'(\\'") "}"},
        {"{'$ref':'#/$defs/x'}", "{" NOTE("\\'$ref\\':\\'#/$defs/x\\'") "}"},
        {"{'$ref':'#/properties/a'}", "{" NOTE("\\'$ref\\':\\'#/properties/a\\'") "}"},
    };
    check_rows(*state, lenient, rows, TB_COUNT(rows));
}

static void test_a_servers_own_rules_apply_only_to_it(void **state) {
    const char *given = ROOT("'ids[]':{'type':'array'},'p':{'pattern':'(?=a)'}");
    check(*state, lenient, given, given);
    check(*state, openai, given,
          ROOT("'ids[]':{'type':'array','items':{}},'p':{" NOTE("\\'pattern\\':\\'(?=a)\\'") "}"));
    check(*state, anthropic, given,
          ROOT("'ids___6e89b5f4de':{'type':'array'},'p':{'pattern':'(?=a)'}"));
    check(*state, anthropic, "{'type':'object'}", "{'type':'object'}");
    check(*state, openai, "{'type':'object'}", ROOT(""));
}

static void test_patterns(void **state) {
    (void)state;
    static const char *const common[] = {"",          "^(a|b)+?$", "[^\\]a-z-]",
                                         "\\(\\d{2}", "(?:é)*",    "[\\u0000-\\u001f]"};
    static const char *const rare[] = {"(?<!a)", "(?<n>a)", "(a)\\1", "\\p{L}", "[\\w-.]", "[^]"};
    static const char *const broken[] = {"(", "a)", "[a", "*.txt", "a|+", "a**", "[z-a]", "a\\"};
    for (int only_common = 0; only_common <= 1; only_common++) {
        for (size_t i = 0; i < TB_COUNT(common); i++)
            assert_true(tb_schema_pattern_compiles(tb_str(common[i]), only_common));
        for (size_t i = 0; i < TB_COUNT(rare); i++)
            assert_int_equal(tb_schema_pattern_compiles(tb_str(rare[i]), only_common),
                             !only_common);
        for (size_t i = 0; i < TB_COUNT(broken); i++)
            assert_false(tb_schema_pattern_compiles(tb_str(broken[i]), only_common));
    }
}

static void test_a_simple_schema_tells_of_what_it_lacks(void **state) {
    static const char *const rows[][2] = {
        {"{'title':'A','enum':['x']}", "{'type':'string','enum':['x']}"},
        {"{'enum':[1]}", "{'type':'number'," NOTE("\\'enum\\':[1]") "}"},
        {"{'type':'integer','minimum':1}", "{'type':'integer'," NOTE("\\'minimum\\':1") "}"},
        {"{'type':['null','boolean']}",
         "{'type':'boolean'," NOTE("\\'type\\':[\\'null\\',\\'boolean\\']") "}"},
        {"{'anyOf':[{'type':'null'},{'type':'number'}]}",
         "{'type':'number'," NOTE(
             "\\'anyOf\\':[{\\'type\\':\\'null\\'},{\\'type\\':\\'number\\'}]") "}"},
        {"{'type':'array'}", "{'type':'array','items':{'type':'string'}}"},
        {"{'allOf':[{'properties':{'x':true}},{'required':['x','y']}]}",
         "{'type':'object','properties':{'x':{'type':'string'}},'required':['x']}"},
    };
    check_rows(*state, simple, rows, TB_COUNT(rows));
    check(*state, simple, "{'$ref':'#/$defs/p','$defs':{'p':" ROOT("'x':{'type':'number'}") "}}",
          ROOT("'x':{'type':'number'}"));
}

static void test_references_are_copied_only_so_far(void **state) {
    tb_talk_t *talk = *state;
    tb_tool_t tool = {.parameters = tb_talk_json(talk, ROOT("'next':{'$ref':'#'}"))};
    assert_int_equal(tb_talk_count(adapt(talk, tool, simple).parameters, "\"next\":"), 5);

    tb_buf_t wide = {0};
    for (int i = 0; i < 1000; i++)
        tb_buf_printf(&wide, "%s'p%d':{'$ref':'#'}", i > 0 ? "," : "", i);
    tool.parameters =
        tb_talk_json(talk, tb_pool_printf(talk->pool, ROOT("%.*s"), TB_FMT(tb_buf_str(&wide))).ptr);
    tb_buf_free(&wide);
    assert_in_range(adapt(talk, tool, simple).parameters.len, 1, 2 * TB_MIB);
}

static void test_a_long_description_goes_on_in_the_schema(void **state) {
    tb_talk_t *talk = *state;
    tb_tool_t tool = {.description = TB_STR("12345é7"), .parameters = TB_STR("{}")};
    const tb_tool_t sent = adapt(talk, tool, (tb_tool_rules_t){.description_max = 6});
    assert_str(sent.description, "12345");
    assert_has(sent.parameters, "goes on: é7\"");

    tool.description = tb_pool_printf(talk->pool, "%05000d", 0);
    const tb_tool_t cut = adapt(talk, tool, simple);
    assert_int_equal(cut.description.len, TB_SIMPLE_DESCRIPTION_MAX);
    assert_in_range(cut.parameters.len, TB_SIMPLE_DESCRIPTION_MAX, TB_SIMPLE_DESCRIPTION_MAX + 60);
}

static void test_a_calls_input_gets_its_property_names_back(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_anthropic);
    tb_talk_add_tool(talk, "f", ROOT("'a':{'items':{'properties':{'ids[]':{}}}}"));
    assert_has(tb_talk_request(talk), "'ids___6e89b5f4de':{}");
    tb_talk_feed(
        talk,
        "{'type':'content_block_start','index':0,'content_block':{'type':'tool_use','id':'x','name'"
        ":'f'}}\n"
        "{'type':'content_block_delta','index':0,'delta':{'type':'input_json_delta','partial_json':"
        "'{\\'a\\':[{\\'ids_'}}\n"
        "{'type':'content_block_delta','index':0,'delta':{'type':'input_json_delta','partial_json':"
        "'__6e89b5f4de\\':1.50}]}'}}\n"
        "{'type':'content_block_stop','index':0}\n"
        "{'type':'message_delta','delta':{'stop_reason':'tool_use'}}\n{'type':'message_stop'}\n");
    assert_str(tb_talk_answer(talk)->msg.calls[0].input, "{\"a\":[{\"ids[]\":1.50}]}");
    assert_str(tb_talk_events(talk), "<x f>{'a':[{'ids[]':1.50}]}");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_a_good_schema_stays_byte_for_byte),
        TB_TALK_TEST(test_each_invalid_form_is_repaired),
        TB_TALK_TEST(test_a_servers_own_rules_apply_only_to_it),
        cmocka_unit_test(test_patterns),
        TB_TALK_TEST(test_a_simple_schema_tells_of_what_it_lacks),
        TB_TALK_TEST(test_references_are_copied_only_so_far),
        TB_TALK_TEST(test_a_long_description_goes_on_in_the_schema),
        TB_TALK_TEST(test_a_calls_input_gets_its_property_names_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
