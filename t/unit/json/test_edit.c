/* Changing a few values of a JSON text. */
#include "support/unit.h"
#include "json/edit.h"

static tb_json_edits_t edits;

static const tb_json_t *read_text(const tb_test_t *test, const char *text) {
    tb_err_t err;
    const tb_json_t *root = tb_json_read(test->pool, tb_str(text), &err);
    assert_non_null(root);
    return root;
}

static tb_str_t apply(const tb_test_t *test, const tb_json_t *root) {
    tb_buf_t out = {0};
    tb_json_edits_apply(&edits, root, &out);
    tb_json_edits_free(&edits);
    const tb_str_t text = tb_pool_copy(test->pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return text;
}

static void test_all_but_the_changes_is_copied_byte_for_byte(void **state) {
    const tb_json_t *root =
        read_text(*state, "{ \"\\u0061\" : 1.50 ,\n\"b\":\t[ 1 , 2 ], \"c\": \"\\ud800\" }");
    assert_str(apply(*state, root),
               "{ \"\\u0061\" : 1.50 ,\n\"b\":\t[ 1 , 2 ], \"c\": \"\\ud800\" }");
    tb_json_edit_add(&edits, root, TB_STR("d\""), TB_STR("null"));
    tb_json_edit_replace(&edits, tb_json_get(root, "b")->first->next, TB_STR("{}"));
    assert_str(apply(*state, root),
               "{ \"\\u0061\" : 1.50 ,\n\"b\":\t[ 1 , {} ], \"c\": \"\\ud800\",\"d\\\"\":null }");
}

static void test_any_set_of_items_can_be_removed(void **state) {
    static const char *const expected[] = {"[ 1, 2, 3 ]", "[ 2, 3 ]", "[ 1, 3 ]", "[ 3 ]",
                                           "[ 1, 2 ]",    "[ 2 ]",    "[ 1 ]",    "[ ]"};
    const tb_json_t *root = read_text(*state, expected[0]);
    for (unsigned set = 0; set < TB_COUNT(expected); set++) {
        unsigned bits = set;
        for (const tb_json_t *item = root->first; item; item = item->next, bits >>= 1)
            if (bits & 1)
                tb_json_edit_remove(&edits, item);
        assert_str(apply(*state, root), expected[set]);
    }
}

static void test_members_are_added_to_an_empty_or_emptied_object(void **state) {
    const tb_json_t *root = read_text(*state, "[{ },{\"a\":1}]");
    tb_json_edit_add(&edits, root->first->next, TB_STR("z"), TB_STR("3"));
    tb_json_edit_remove(&edits, root->first->next->first);
    tb_json_edit_add(&edits, root->first, TB_STR("y"), TB_STR("1"));
    tb_json_edit_add(&edits, root->first, TB_STR("x"), TB_STR("2"));
    assert_str(apply(*state, root), "[{\"y\":1,\"x\":2 },{\"z\":3}]");
}

static void test_a_later_change_wins_and_one_inside_it_has_no_effect(void **state) {
    const tb_json_t *root = read_text(*state, "{\"a\":{\"x\":1},\"b\":[2],\"c\":3}");
    const tb_json_t *a = root->first, *b = a->next;
    tb_json_edit_remove(&edits, a);
    tb_json_edit_replace(&edits, a, TB_STR("0"));
    tb_json_edit_add(&edits, a, TB_STR("y"), TB_STR("1"));
    tb_json_edit_remove(&edits, a->first);
    tb_json_edit_replace(&edits, b, TB_STR("0"));
    tb_json_edit_remove(&edits, b);
    tb_json_edit_replace(&edits, b->first, TB_STR("9"));
    tb_json_edit_replace(&edits, b->next, TB_STR("4"));
    assert_str(apply(*state, root), "{\"a\":0,\"c\":4}");
}

static void test_a_part_of_a_tree_is_written_alone(void **state) {
    const tb_json_t *root = read_text(*state, "[1,{\"a\":1,\"b\":2},3]");
    tb_json_edit_remove(&edits, root->first);
    tb_json_edit_remove(&edits, root->first->next->first);
    tb_json_edit_remove(&edits, root->first->next->next);
    assert_str(apply(*state, root->first->next), "{\"b\":2}");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_all_but_the_changes_is_copied_byte_for_byte),
        TB_TEST(test_any_set_of_items_can_be_removed),
        TB_TEST(test_members_are_added_to_an_empty_or_emptied_object),
        TB_TEST(test_a_later_change_wins_and_one_inside_it_has_no_effect),
        TB_TEST(test_a_part_of_a_tree_is_written_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
