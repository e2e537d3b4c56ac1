#include "history/answer_keys.h"
#include "protocol/protocol.h"
#include "support/unit.h"

typedef struct {
    tb_answer_key_t keys[TB_ANSWER_KEYS_MAX];
    size_t count;
    tb_answer_context_t context;
    tb_sent_messages_t messages;
} carried_t;

/* `items` is a history without its brackets, and has ' for ". */
static carried_t carry(const tb_test_t *test, tb_protocol_t protocol, const char *items) {
    const tb_str_t text = tb_pool_printf(test->pool, "[%s]", items);
    for (char *at = (char *)text.ptr; (at = strchr(at, '\''));)
        *at = '"';
    const tb_json_t *array = tb_json_read(test->pool, text, &(tb_err_t){0});
    assert_non_null(array);
    carried_t carried = {0};
    TB_JSON_EACH_ITEM (item, array)
        tb_protocol_read_item(test->pool, protocol, item, &carried.messages);
    carried.count = tb_answer_keys_carried(test->pool, protocol, &carried.messages, carried.keys,
                                           &carried.context);
    return carried;
}

/* Whether the history `later` finds `answer`, which a model gave to the history `asked`. */
static bool finds(const tb_test_t *test, tb_protocol_t protocol, const char *asked,
                  const char *answer, const char *later) {
    const carried_t before = carry(test, protocol, asked), after = carry(test, protocol, later);
    tb_answer_key_t keys[TB_ANSWER_KEYS_MAX];
    const size_t count = tb_answer_keys_given(
        protocol, &before.context, &carry(test, protocol, answer).messages.items[0].msg, keys);
    for (size_t i = 0; i < count; i++)
        for (size_t k = 0; k < after.count; k++)
            if (strcmp(keys[i].hex, after.keys[k].hex) == 0)
                return true;
    return false;
}

#define USER(text) "{'role':'user','content':'" text "'}"
#define SYSTEM(text) "{'role':'system','content':'" text "'}"
#define SAID(text) "{'role':'assistant','content':'" text "'}"
#define CALL(id, name)                                                                             \
    "{'role':'assistant','tool_calls':[{'id':'" id "','function':{'name':'" name "'}}]}"
#define RESULT(text) "{'role':'tool','content':'" text "'}"
#define GEMINI_CALL(members) "{'role':'model','parts':[{'functionCall':{'name':'f'," members "}}]}"
#define TWENTY "abcdefghijklmnopqrst"
#define LONG SAID(TWENTY TWENTY TWENTY TWENTY TWENTY)
#define AND ","

static void test_an_answer_is_found_whatever_agents_change(void **state) {
    assert_true(finds(*state, TB_PROTOCOL_CHAT, SYSTEM("1") AND USER("Hi"), SAID(" A b\\n"),
                      SYSTEM("2") AND USER("Hi") AND SAID("A") AND SYSTEM("3") AND SAID("b")));
    assert_true(finds(*state, TB_PROTOCOL_CHAT, USER("Hi") AND CALL("a", "f") AND RESULT("long"),
                      SAID("A"), USER("Hi") AND CALL("b", "f") AND RESULT("cut") AND SAID("A")));
    assert_true(finds(*state, TB_PROTOCOL_GEMINI, "'Hi'", GEMINI_CALL("'args':{'a':1.0,'b':'\\/'}"),
                      "'Hi'," GEMINI_CALL("'id':'new','args':{'b':'/','a':1}")));
}

static void test_an_answer_is_found_with_its_prefill_or_without(void **state) {
    const char *asked = USER("Hi") AND SAID("A");
    assert_true(finds(*state, TB_PROTOCOL_CHAT, asked, SAID("B"), USER("Hi") AND SAID("A B")));
    assert_true(
        finds(*state, TB_PROTOCOL_CHAT, asked, SAID("B"), USER("Hi") AND SAID("A") AND SAID("B")));
    assert_true(
        finds(*state, TB_PROTOCOL_CHAT, asked, SAID("B"), USER("Hi") AND SAID("B") AND USER("?")));
    assert_false(finds(*state, TB_PROTOCOL_CHAT, asked, SAID("B"), USER("Hi") AND SAID("C B")));
}

static void test_a_short_answer_needs_its_whole_history(void **state) {
    assert_false(finds(*state, TB_PROTOCOL_CHAT, USER("Hi"), SAID("A"), USER("Ho") AND SAID("A")));
    assert_false(finds(*state, TB_PROTOCOL_CHAT, USER("1") AND SAID("2") AND USER("Hi"), SAID("A"),
                       USER("Hi") AND SAID("A")));
    assert_int_equal(carry(*state, TB_PROTOCOL_CHAT, USER("Hi") AND SAID("")).count, 0);
}

static void test_a_long_answer_needs_only_the_message_before(void **state) {
    const char *asked = USER("1") AND SAID("2") AND USER("Hi");
    assert_true(finds(*state, TB_PROTOCOL_CHAT, asked, LONG, USER("Hi") AND LONG));
    assert_false(finds(*state, TB_PROTOCOL_CHAT, asked, LONG, USER("Ho") AND LONG));
}

static void test_a_call_needs_no_history_except_in_gemini(void **state) {
    assert_true(finds(*state, TB_PROTOCOL_CHAT, USER("Hi"), CALL("a", "f"), CALL("a", "f")));
    assert_false(finds(*state, TB_PROTOCOL_CHAT, USER("Hi"), CALL("a", "f"), CALL("a", "g")));
    assert_false(finds(*state, TB_PROTOCOL_GEMINI, "'Hi'", GEMINI_CALL("'id':'a'"),
                       GEMINI_CALL("'id':'a'")));
    assert_false(finds(*state, TB_PROTOCOL_GEMINI, "'Hi'", GEMINI_CALL("'args':{'a':1}"),
                       "'Hi'," GEMINI_CALL("'args':{'a':2}")));
}

static void test_the_newest_answers_come_first_and_fit_one_lookup(void **state) {
    const tb_test_t *test = *state;
    tb_str_t items = TB_STR("'Hi'");
    for (size_t i = 0; i < 100; i++)
        items = tb_pool_printf(
            test->pool,
            "%s,%s{'type':'function_call','id':'i%zu','call_id':'c','name':'" TWENTY "'}",
            items.ptr, i % 10 ? "" : "'Go on',", i);
    const carried_t carried = carry(test, TB_PROTOCOL_RESPONSES, items.ptr);
    assert_int_equal(carried.count, TB_ANSWER_KEYS_MAX);
    assert_string_equal(carried.keys[0].hex, tb_answer_key_of_id(TB_STR("i90")).hex);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_an_answer_is_found_whatever_agents_change),
        TB_TEST(test_an_answer_is_found_with_its_prefill_or_without),
        TB_TEST(test_a_short_answer_needs_its_whole_history),
        TB_TEST(test_a_long_answer_needs_only_the_message_before),
        TB_TEST(test_a_call_needs_no_history_except_in_gemini),
        TB_TEST(test_the_newest_answers_come_first_and_fit_one_lookup),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
