#include "cli/logs_query.h"

#include "cli/screen.h"
#include "query/command.h"
#include "query/query.h"
#include "transcript/page.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

typedef struct {
    const tb_logs_options_t *options;
    tb_pool_t *pool; /* Holds the latest answer. */
    tb_err_t err;    /* Stays empty if the output's reader has only gone away. */
    uint64_t last_place;
    uint64_t *open_places; /* With -f, turns that are printed once they have ended. */
    size_t open_count, open_capacity;
    char version[sizeof(tb_hash_t)];
} printer_t;

static bool print(printer_t *printer, const char *before, tb_str_t json, const char *after) {
    tb_buf_t text = {0};
    tb_buf_puts(&text, before);
    tb_screen_escape_json(&text, json);
    tb_buf_puts(&text, after);
    const bool ok = tb_screen_write(tb_buf_str(&text));
    if (!ok && errno != EPIPE)
        tb_err_set_errno(&printer->err, "cannot write the output");
    tb_buf_free(&text);
    return ok;
}

static void put_subject(tb_buf_t *out, const tb_logs_options_t *options) {
    tb_json_add_cstring(out, "client", options->client);
    tb_json_add_cstring(out, "conversation", options->conversation);
}

/* Frees `request`. */
/* After a failure: true if the request is to be made again, since -f outlasts an outage. */
static bool wait_for_database(printer_t *printer, bool *has_waited) {
    if (!printer->options->follows || tb_query_status_of_failure() != TB_QUERY_UNAVAILABLE)
        return false;
    if (!*has_waited)
        tb_screen_note("%s; waiting for it", printer->err.text);
    *has_waited = true;
    printer->err.text[0] = '\0';
    return poll(&(struct pollfd){.fd = STDOUT_FILENO}, 1, TB_FOLLOW_INTERVAL) <= 0;
}

static const tb_json_t *ask(printer_t *printer, tb_buf_t *request) {
    const tb_json_t *answer;
    bool has_waited = false;
    do {
        tb_pool_free(printer->pool);
        printer->pool = tb_pool_new();
        answer = tb_query_command_ask(printer->pool, tb_buf_str(request), &printer->err);
    } while (answer ? tb_json_get_bool(answer, "loading")
                    : wait_for_database(printer, &has_waited));
    tb_buf_free(request);
    return answer;
}

static bool print_request(printer_t *printer) {
    tb_buf_t request = {0};
    TB_JSON_DOCUMENT (&request) {
        tb_json_add_cstring(&request, "request", "request");
        put_subject(&request, printer->options);
        tb_json_add_uint(&request, "turn", printer->options->request_turn);
    }
    const tb_json_t *answer = ask(printer, &request);
    return answer && print(printer, "", tb_json_get_string(answer, "text"), "\n");
}

static const tb_json_t *ask_after(printer_t *printer, uint64_t place, size_t limit,
                                  const char *version) {
    tb_buf_t request = {0};
    TB_JSON_DOCUMENT (&request) {
        tb_json_add_cstring(&request, "request", "page");
        put_subject(&request, printer->options);
        tb_json_add_uint(&request, "after", place);
        tb_json_add_bool(&request, "by_place", true);
        tb_json_add_uint(&request, "limit", limit);
        tb_json_add_bool(&request, "whole", true);
        tb_json_add_bool(&request, "omit_reasoning", !printer->options->shows_reasoning);
        tb_json_add_optional(&request, "version", tb_str(version));
    }
    return ask(printer, &request);
}

static bool print_all(printer_t *printer) {
    const tb_json_t *page = ask_after(printer, 0, TB_PAGE_TURNS_MAX, NULL);
    tb_buf_t head = {0};
    tb_json_open_document(&head);
    put_subject(&head, printer->options);
    tb_json_open_array(&head, "turns");
    bool ok = page && print(printer, "", tb_buf_str(&head), "");
    tb_buf_free(&head);
    while (ok) {
        TB_JSON_EACH_ITEM (turn, tb_json_get(page, "turns")) {
            ok = ok && print(printer, printer->last_place > 0 ? ",\n" : "\n", turn->span, "");
            printer->last_place = tb_json_get_count(turn, "place");
        }
        if (!ok || !tb_json_get_bool(page, "has_newer"))
            break;
        page = ask_after(printer, printer->last_place, TB_PAGE_TURNS_MAX, NULL);
        ok = page != NULL;
    }
    return ok && print(printer, "\n]}\n", TB_STR(""), "");
}

/* ---- -f ---- */

static bool print_or_keep(printer_t *printer, const tb_json_t *turn) {
    if (!tb_str_is(tb_json_get_string(turn, "state"), "open"))
        return print(printer, "", turn->span, "\n");
    printer->open_places = tb_grow(printer->open_places, printer->open_count,
                                   &printer->open_capacity, sizeof(uint64_t));
    printer->open_places[printer->open_count++] = tb_json_get_count(turn, "place");
    return true;
}

static bool print_ended(printer_t *printer) {
    const size_t count = printer->open_count;
    printer->open_count = 0;
    for (size_t i = 0; i < count; i++) {
        const tb_json_t *page = ask_after(printer, printer->open_places[i] - 1, 1, NULL);
        const tb_json_t *turn = tb_json_first_item(tb_json_get(page, "turns"));
        if (!page || (turn && !print_or_keep(printer, turn)))
            return false;
    }
    return true;
}

static bool print_changes(printer_t *printer) {
    const tb_json_t *page = ask_after(printer, printer->last_place, 1, printer->version);
    if (!page || tb_json_get_bool(page, "unchanged"))
        return page != NULL;
    tb_str_copy(printer->version, sizeof printer->version, tb_json_get_string(page, "version"));
    if (tb_json_get_count(page, "turn_count") < printer->last_place) {
        tb_screen_note("the log was replaced or shortened; showing it afresh");
        printer->last_place = printer->open_count = 0;
    }
    if (!print_ended(printer))
        return false;
    do {
        page = ask_after(printer, printer->last_place, TB_PAGE_TURNS_MAX, NULL);
        TB_JSON_EACH_ITEM (turn, tb_json_get(page, "turns")) {
            printer->last_place = tb_json_get_count(turn, "place");
            if (!print_or_keep(printer, turn))
                return false;
        }
    } while (tb_json_get_bool(page, "has_newer"));
    return page != NULL;
}

static void follow(printer_t *printer) {
    struct pollfd output = {.fd = STDOUT_FILENO};
    while (print_changes(printer) && poll(&output, 1, TB_FOLLOW_INTERVAL) <= 0)
        continue;
}

int tb_logs_query(const tb_logs_options_t *options) {
    printer_t printer = {.options = options};
    if (tb_history_open_for_queries(&options->place, &printer.err)) {
        if (options->request_turn > 0)
            print_request(&printer);
        else if (options->follows)
            follow(&printer);
        else
            print_all(&printer);
    }
    tb_query_command_close();
    tb_pool_free(printer.pool);
    free(printer.open_places);
    return printer.err.text[0] ? tb_screen_fail(&printer.err) : 0;
}
