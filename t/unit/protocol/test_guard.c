/* The guard's odd cases, and the filling of references. t/e2e/http/test_no_way_round.py has a test
 * for each rule. */
#include "history/limits.h"
#include "protocol/guard.h"
#include "protocol/references.h"
#include "support/api_request.h"

#define FUNCTION "{'type':'function','name':'f'}"

static tb_api_error_t error;
static tb_str_t noted;

/* Gives the members after the model, or "" for no new body. Frees both buffers. */
static tb_str_t take_outcome(const tb_test_t *test, tb_buf_t *body, tb_buf_t *changes) {
    const size_t opening = strlen("{'model':'m',");
    const tb_str_t members =
        body->len ? (tb_str_t){body->data + opening, body->len - opening - 1} : TB_STR("");
    const tb_str_t copy = tb_pool_copy(test->pool, members);
    noted = tb_pool_copy(test->pool, tb_buf_str(changes));
    tb_buf_free(body);
    tb_buf_free(changes);
    return copy;
}

static tb_str_t guard(const tb_test_t *test, tb_endpoint_t endpoint, const char *members,
                      bool passes) {
    static const tb_model_t model = {.provider_tools = {"url_context\0file_*"}};
    const tb_api_request_t request = tb_test_request(test, endpoint, members);
    tb_buf_t body = {0}, changes = {0};
    assert_int_equal(
        tb_guard_request(&request, &model, &tb_unlimited_client, &body, &changes, &error), passes);
    return take_outcome(test, &body, &changes);
}

static void test_a_tool_of_an_odd_shape_is_taken_out(void **state) {
    assert_str(
        guard(*state, TB_ENDPOINT_RESPONSES,
              "'tools':[null,'mcp',[{}],{'type':['function']},{'type':''},{'type':'Function'},"
              "{'type':'function\\u0000'},{'type':'bash_code_execution'},"
              "{'type':'mcp','execution':'client'},{'type':'shell','environment':'local'},"
              "{'type':null,'name':'g'}]",
              true),
        "\"tools\":[{\"type\":null,\"name\":\"g\"}]");
    assert_has(noted, "\"removed the tool function\\\\x00: not in provider_tools\"");
    assert_has(noted, "\"removed more tools or fields\"");
}

static void test_the_same_note_is_made_once(void **state) {
    guard(*state, TB_ENDPOINT_RESPONSES, "'tools':[{'type':'mcp'},{'type':'mcp'}," FUNCTION "]",
          true);
    assert_str(noted, "\"removed the tool mcp: not in provider_tools\"");
    tb_buf_t changes = {0};
    tb_guard_note_header(TB_STR("user-agent"), &changes);
    tb_guard_note_header(TB_STR("openai-project"), &changes);
    tb_guard_note_header(TB_STR("openai-project"), &changes);
    assert_str(tb_buf_str(&changes),
               "\"removed the header openai-project: it chooses an account\"");
    tb_buf_free(&changes);
}

static void test_a_forced_name_passes_if_a_tool_that_stays_has_it(void **state) {
    guard(*state, TB_ENDPOINT_RESPONSES,
          "'tool_choice':" FUNCTION ",'tools':[{'type':'mcp','name':'f'}," FUNCTION "]", true);
    guard(*state, TB_ENDPOINT_RESPONSES,
          "'tool_choice':{'type':'shell'},'tools':[{'type':'shell','environment':{}}," FUNCTION "]",
          false);
    assert_has(tb_str(error.cause.text), "tool_choice: this tool cannot be forced");
}

static void test_a_listing_of_remote_tools_is_no_tool_that_is_left(void **state) {
    guard(*state, TB_ENDPOINT_RESPONSES,
          "'tools':[{'type':'mcp'}],'input':[{'type':'mcp_list_tools','tools':[{'name':'a'}]}]",
          false);
    assert_has(tb_str(error.cause.text), "tools[0]: the request is left with no tool");
}

static void test_gemini_tools_are_listed_in_either_case(void **state) {
    assert_str(
        guard(*state, TB_ENDPOINT_GEMINI, "'tools':{'urlContext':{},'file_search':{}}", true), "");
}

static void test_an_error_quotes_little_and_stays_text(void **state) {
    const tb_test_t *test = *state;
    tb_buf_t type = {0};
    for (int i = 0; i < 1000; i++)
        tb_buf_puts(&type, "€\\u001b");
    guard(test, TB_ENDPOINT_CHAT,
          tb_pool_printf(test->pool, "'tools':[{'type':'%.*s'}]", TB_FMT(tb_buf_str(&type))).ptr,
          false);
    tb_buf_free(&type);
    assert_has(tb_str(error.cause.text), "€\\x1b\" is run by the provider");
    assert_in_range(strlen(error.cause.text), 1, 400);
}

/* Each reference is found, and names `item` `count` times. */
static tb_str_t fill(const tb_test_t *test, const char *members, tb_str_t item, size_t count,
                     bool passes) {
    const tb_api_request_t request = tb_test_request(test, TB_ENDPOINT_RESPONSES, members);
    tb_references_t references;
    assert_true(tb_references_find(test->pool, &request, &references, &error));
    tb_str_t *items = TB_NEW(test->pool, tb_str_t, count);
    for (size_t i = 0; i < count; i++)
        items[i] = item;
    for (size_t i = 0; i < references.count; i++) {
        references.items[i].is_found = true;
        references.items[i].items = items;
        references.items[i].item_count = count;
    }
    tb_buf_t body = {0}, changes = {0};
    assert_int_equal(tb_references_fill(&request, &references, &body, &changes, &error), passes);
    return take_outcome(test, &body, &changes);
}

static void test_previous_items_come_before_any_form_of_input(void **state) {
    static const char *const cases[][2] = {
        {"'previous_response_id':'r'", "'input':[{},{}]"},
        {"'input':null,'previous_response_id':'r'", "'input':[{},{}]"},
        {"'previous_response_id':'r','input':'\\u0041'",
         "'input':[{},{},{'role':'user','content':'\\u0041'}]"},
        {"'input':[{'id':'a','role':'user','content':''},{'id':'b','type':null}]",
         "'input':[{'id':'a','role':'user','content':''},{},{}]"},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++)
        assert_str(fill(*state, cases[i][0], TB_STR("{}"), 2, true),
                   tb_test_json(*state, cases[i][1]).ptr);
}

static void test_reasoning_without_encrypted_content_is_left_out(void **state) {
    const tb_str_t item = tb_test_json(*state, "{'type':'reasoning','encrypted_content':null}");
    assert_str(fill(*state, "'input':[{'id':'a'},1]", item, 1, true), "\"input\":[1]");
    assert_has(noted, "left out reasoning");
}

static void test_filling_stops_at_the_limit_of_a_request(void **state) {
    const tb_test_t *test = *state;
    const tb_str_t item = tb_pool_printf(test->pool, "\"%*s\"", (int)TB_MIB, "");
    fill(test, "'input':[{'id':'a'},{'id':'a'}]", item, TB_REQUEST_MAX / TB_MIB / 2, false);
    assert_int_equal(error.status, 413);
    assert_has(tb_str(error.cause.text), "input[1]: with this filled in");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_a_tool_of_an_odd_shape_is_taken_out),
        TB_TEST(test_the_same_note_is_made_once),
        TB_TEST(test_a_forced_name_passes_if_a_tool_that_stays_has_it),
        TB_TEST(test_a_listing_of_remote_tools_is_no_tool_that_is_left),
        TB_TEST(test_gemini_tools_are_listed_in_either_case),
        TB_TEST(test_an_error_quotes_little_and_stays_text),
        TB_TEST(test_previous_items_come_before_any_form_of_input),
        TB_TEST(test_reasoning_without_encrypted_content_is_left_out),
        TB_TEST(test_filling_stops_at_the_limit_of_a_request),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
