/* The parts of the MCP client that need no network. In all JSON here, ' stands for ". */
#include "mcp/headers.h"
#include "mcp/result.h"
#include "support/unit.h"

#include <unistd.h>

static tb_str_t swapped(tb_pool_t *pool, tb_str_t text, char from, char to) {
    const tb_str_t copy = tb_pool_copy(pool, text);
    for (char *each = (char *)copy.ptr; *each; each++)
        if (*each == from)
            *each = to;
    return copy;
}

static tb_str_t json_of(const tb_test_t *test, const char *text) {
    return swapped(test->pool, tb_str(text), '\'', '"');
}

/* The header lines, each followed by "|"; or "invalid". */
static tb_str_t params(const tb_test_t *test, const char *property, const char *value) {
    tb_pool_t *pool = test->pool;
    const char *schema = tb_pool_printf(pool, "{'properties':{'p':%s}}", property).ptr;
    const char *input = tb_pool_printf(pool, "{'p':%s}", value).ptr;
    tb_mcp_headers_t headers = {.pool = pool};
    if (!tb_mcp_header_params(&headers, json_of(test, schema), json_of(test, input)))
        return TB_STR("invalid");
    tb_str_t all = TB_STR("");
    for (size_t i = 0; i < headers.count; i++)
        all = tb_pool_printf(pool, "%s%s|", all.ptr, headers.lines[i]);
    return all;
}

#define MARKED(type) "{'type':" type ",'x-mcp-header':'X'}"

static void test_marked_values_become_headers(void **state) {
    static const char *const rows[][3] = {
        {MARKED("'string'"), "'a b'", "Mcp-Param-X: a b|"},
        {MARKED("'string'"), "''", "Mcp-Param-X;|"},
        {MARKED("'string'"), "' a'", "Mcp-Param-X: =?base64?IGE=?=|"},
        {MARKED("'string'"), "'a\\r\\nb'", "Mcp-Param-X: =?base64?YQ0KYg==?=|"},
        {MARKED("'string'"), "'é'", "Mcp-Param-X: =?base64?w6k=?=|"},
        {MARKED("'string'"), "'=?base64?x?='", "Mcp-Param-X: =?base64?PT9iYXNlNjQ/eD89?=|"},
        {MARKED("['string','null']"), "null", ""},
        {MARKED("'boolean'"), "false", "Mcp-Param-X: false|"},
        {MARKED("'integer'"), "1e3", "Mcp-Param-X: 1000|"},
        {MARKED("'integer'"), "9007199254740993", "Mcp-Param-X: 9007199254740993|"},
        {"{'properties':{'q':" MARKED("'integer'") "}}", "{'q':-7}", "Mcp-Param-X: -7|"},
        {"{'properties':{'x-mcp-header':{}},'default':{'x-mcp-header':1}}", "{}", ""},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        assert_str(params(*state, rows[i][0], rows[i][1]), rows[i][2]);
}

static void test_invalid_marks_are_found(void **state) {
    static const char *const properties[] = {
        MARKED("'number'"),
        MARKED("'object'"),
        "{'type':'string','x-mcp-header':''}",
        "{'type':'string','x-mcp-header':'a: b'}",
        "{'type':'string','x-mcp-header':7}",
        "{'items':" MARKED("'string'") "}",
        "{'anyOf':[{'properties':{'q':" MARKED("'string'") "}}]}",
        "{'properties':{'q':" MARKED("'string'") ",'r':{'type':'string','x-mcp-header':'x'}}}",
    };
    for (size_t i = 0; i < TB_COUNT(properties); i++)
        assert_str(params(*state, properties[i], "null"), "invalid");
}

static tb_mcp_settings_t *read_settings(const tb_test_t *test, tb_mcp_settings_t *previous) {
    tb_err_t err;
    tb_test_write(test, "url", TB_STR("https://tools.example:8443/mcp?key=k3y\n"));
    tb_warnings_t warnings = {0};
    tb_mcp_settings_t *settings = tb_mcp_settings_read(test->dir, previous, &warnings, &err);
    tb_buf_free(&warnings.lines);
    assert_non_null(settings);
    tb_mcp_settings_release(previous);
    return settings;
}

static void test_the_allowlist(void **state) {
    const tb_test_t *test = *state;
    tb_mcp_settings_t *settings = read_settings(test, NULL);
    assert_true(tb_mcp_allows(settings, TB_STR("one")));
    tb_test_write(test, "tools", TB_STR(""));
    settings = read_settings(test, settings);
    assert_false(tb_mcp_allows(settings, TB_STR("one")));
    tb_test_write(test, "tools", TB_STR("\xef\xbb\xbfone\r\n\r\n two \r\n"));
    settings = read_settings(test, settings);
    assert_true(tb_mcp_allows(settings, TB_STR("one")) && tb_mcp_allows(settings, TB_STR("two")));
    assert_false(tb_mcp_allows(settings, TB_STR("on")) || tb_mcp_allows(settings, TB_STR("")));

    const char *path = tb_test_path(test, "tools");
    assert_int_equal(unlink(path) | symlink("nowhere", path), 0);
    tb_err_t err;
    assert_null(tb_mcp_settings_read(test->dir, settings, &(tb_warnings_t){0}, &err));
    assert_has(tb_str(err.text), path);
    tb_mcp_settings_release(settings);
}

static tb_str_t rendered(const tb_test_t *test, const tb_mcp_settings_t *settings,
                         const char *result) {
    tb_err_t err;
    const tb_json_t *json = tb_json_read(test->pool, json_of(test, result), &err);
    assert_non_null(json);
    tb_buf_t out = {0};
    tb_mcp_result_put(&out, settings, json);
    const tb_str_t body = swapped(test->pool, tb_buf_str(&out), '"', '\'');
    tb_buf_free(&out);
    return body;
}

#define TEXT(text) "{'type':'text','text':'" text "'}"

static void test_results(void **state) {
    static const char *const rows[][2] = {
        {"{'content':[]}", "{'is_error':false}"},
        {"{'content':[" TEXT("a") "," TEXT("b") "]}", "[" TEXT("a\\nb") "]"},
        {"{'structuredContent':[9007199254740993]}", TEXT("[9007199254740993]")},
        {"{'content':[" TEXT("[1, 2]") "],'structuredContent':[1,2]}", TEXT("[1, 2]")},
        {"{'content':[{'type':'image','data':'AAAA','mimeType':'image/png'}]}",
         TEXT("[An image that cannot be shown was left out: image/png]")},
        {"{'content':[{'type':'resource','resource':{'uri':'a:b','text':'c'}}]}",
         TEXT("[Resource: a:b]\\nc")},
        {"{'content':[" TEXT("first-token second-token") "]}", TEXT("[redacted] [redacted]")},
        {"{'isError':true,'content':[" TEXT("at tools.example:8443/mcp?key=k3y") "]}",
         "true,'content':[" TEXT("at [server]/mcp?[redacted]")},
    };
    tb_test_write(*state, "auth_token", TB_STR("first-token"));
    tb_mcp_settings_t *settings = read_settings(*state, NULL);
    tb_test_write(*state, "auth_token", TB_STR("second-token"));
    settings = read_settings(*state, settings);
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        assert_has(rendered(*state, settings, rows[i][0]), rows[i][1]);
    tb_mcp_settings_release(settings);
}

static void test_an_endpoint_stays_on_its_origin(void **state) {
    static const char *const rows[][2] = {
        {"/message?s=1", "https://a.example/message?s=1"},
        {"message", "https://a.example/v1/message"},
        {"https://A.example:443/m", "https://A.example:443/m"},
        {"http://a.example:443/m", ""},
        {"https://a.example:444/m", ""},
        {"//b.example/m", ""},
        {"https://a.example@b.example/m", ""},
    };
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        assert_str(tb_str(tb_url_follow(test->pool, "https://a.example/v1/sse", rows[i][0])),
                   rows[i][1]);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_marked_values_become_headers),
        TB_TEST(test_invalid_marks_are_found),
        TB_TEST(test_the_allowlist),
        TB_TEST(test_results),
        TB_TEST(test_an_endpoint_stays_on_its_origin),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
