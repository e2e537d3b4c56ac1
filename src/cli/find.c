#include "cli/find.h"

#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "cli/status_tables.h"
#include "core/utf8.h"
#include "query/command.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>

#define COMMON_HELP                                                                                \
    "  --client NAME        only this client's (default: those of all clients)\n"                  \
    "  --since DATE         from this UTC day or time on, as 2026-01-31\n"                         \
    "  --limit N            the most rows (default: 50; at most 1000)\n"                           \
    "  --after PLACE        go on where an earlier list stopped\n"                                 \
    "  --json               for programs; see tightbeam-record(7)\n"

/* An option that becomes the request's member of the same name. */
enum { TEXT_MEMBER = 1, NUMBER_MEMBER, FLAG_MEMBER };

#define COMMON_OPTIONS                                                                             \
    {"client", required_argument, NULL, TEXT_MEMBER},                                              \
        {"since", required_argument, NULL, TEXT_MEMBER},                                           \
        {"after", required_argument, NULL, TEXT_MEMBER},                                           \
        {"limit", required_argument, NULL, NUMBER_MEMBER}, {"json", no_argument, NULL, 'j'}, {     \
        "help", no_argument, NULL, 'h'                                                             \
    }

typedef struct {
    const char *request, *list, *usage;
    const char *when_empty;
    const struct option *options;
    const tb_column_t *columns;
    bool takes_text;
} command_t;

static int print_answer(const command_t *command, const tb_json_t *answer, bool as_json) {
    const tb_json_t *first = tb_json_first_item(tb_json_get(answer, command->list));
    const bool is_complete = tb_json_get_bool(answer, "complete");
    const tb_str_t next = tb_json_get_string(answer, "next"),
                   note = tb_json_get_string(answer, "note");
    if (as_json) {
        tb_buf_t text = {0};
        tb_json_print_indented(&text, answer);
        fwrite(text.data, 1, text.len, stdout);
        tb_buf_free(&text);
    } else if (first) {
        tb_print_rows(command->columns, first);
    }
    tb_err_t err;
    if ((fflush(stdout) != 0 || ferror(stdout)) && errno != EPIPE) {
        tb_err_set_errno(&err, "cannot write the list");
        return tb_screen_fail(&err);
    }
    if (!as_json && !first && is_complete)
        tb_screen_note("%s", command->when_empty);
    if (!as_json && next.len > 0)
        tb_screen_note("there are more; add --after %.*s, or raise --limit", TB_FMT(next));
    if (note.len > 0)
        tb_screen_note("%s%.*s", is_complete ? "" : "this list is incomplete: ", TB_FMT(note));
    return is_complete ? 0 : 1;
}

static int ask(const command_t *command, const tb_history_place_t *place, tb_str_t request,
               bool as_json) {
    tb_pool_t *pool = tb_pool_new();
    tb_err_t err;
    const tb_json_t *answer =
        tb_history_open_for_queries(place, &err) ? tb_query_command_ask(pool, request, &err) : NULL;
    /* First, since a pager may keep us waiting, and others need the index. */
    tb_query_command_close();
    const int status = answer ? print_answer(command, answer, as_json) : tb_screen_fail(&err);
    tb_pool_free(pool);
    return status;
}

static void add_member(tb_buf_t *request, const struct option *option) {
    char *end = NULL;
    const unsigned long number = option->val == NUMBER_MEMBER ? strtoul(optarg, &end, 10) : 0;
    if (option->val == FLAG_MEMBER)
        tb_json_add_bool(request, option->name, true);
    else if (end && *end == '\0')
        tb_json_add_uint(request, option->name, number);
    else
        tb_json_add_cstring(request, option->name, optarg);
}

static bool add_text(tb_buf_t *request, char **words) {
    tb_buf_t text = {0};
    for (char **word = words; *word; word++)
        tb_buf_printf(&text, "%s%s", word == words ? "" : " ", *word);
    const bool is_valid = tb_utf8_valid(tb_buf_str(&text));
    if (!is_valid)
        tb_screen_note("the text is not UTF-8; check the terminal's encoding");
    tb_json_add_optional(request, "text", tb_buf_str(&text));
    tb_buf_free(&text);
    return is_valid;
}

static int run(const command_t *command, int argc, char **argv) {
    tb_history_place_t place = {0};
    bool as_json = false;
    tb_buf_t request = {0};
    tb_json_open_document(&request);
    tb_json_add_cstring(&request, "request", command->request);
    int option, index = 0;
    while ((option = getopt_long(argc, argv, "c:h", command->options, &index)) != -1 &&
           option != '?' && option != 'h') {
        if (option == 'c')
            place.conf_path = optarg;
        else if (option == 'd')
            place.dir = optarg;
        else if (option == 'j')
            as_json = true;
        else
            add_member(&request, &command->options[index]);
    }
    const bool ok =
        option == -1 &&
        tb_history_take_operands(&place, argv + (command->takes_text ? argc : optind)) &&
        (!command->takes_text || add_text(&request, argv + optind));
    tb_json_close_object(&request);
    const int status = ok ? ask(command, &place, tb_buf_str(&request), as_json)
                          : tb_screen_usage(command->usage, option == 'h');
    tb_buf_free(&request);
    return status;
}

int tb_conversations_main(int argc, char **argv) {
    const command_t command = {
        .request = "conversations",
        .list = "conversations",
        .usage = "usage: tightbeam conversations [-c FILE | DIR] [--client NAME] [--since DATE] "
                 "[OPTION...]\n"
                 "Lists the conversations, the one that was used last first.\n" TB_ADMIN_CONF_HELP
                     TB_HISTORY_DIR_HELP COMMON_HELP
                 "  --model NAME         only those with a turn on this model\n"
                 "  --failed             only those with a failed turn\n",
        .when_empty = "no conversation was found",
        .options = (const struct option[]){COMMON_OPTIONS,
                                           {"model", required_argument, NULL, TEXT_MEMBER},
                                           {"failed", no_argument, NULL, FLAG_MEMBER},
                                           {0}},
        .columns = (const tb_column_t[]){{"LAST USED", {"last_used"}},
                                         {"CLIENT", {"client"}},
                                         {"CONVERSATION", {"conversation"}},
                                         {"TURNS", {"turns"}},
                                         {"USD", {"cost_usd"}},
                                         {"FIRST WORDS", {"first_words"}},
                                         {0}}};
    return run(&command, argc, argv);
}

int tb_search_main(int argc, char **argv) {
    const command_t command = {
        .request = "search",
        .list = "matches",
        .usage =
            "usage: tightbeam search [-c FILE | --dir DIR] [--tool NAME] [OPTION...] [--] [TEXT]\n"
            "Finds the messages, tool calls and results that have the words of TEXT, in that\n"
            "order. Quote a TEXT such as 'rm -rf', and put -- before one that starts with "
            "-.\n" TB_ADMIN_CONF_HELP
            "  --dir DIR            a history directory, in place of -c FILE\n" COMMON_HELP
            "  --conversation NAME  only in this conversation\n"
            "  --tool NAME          only this tool's calls and results; TEXT is then optional\n",
        .when_empty = "nothing was found; a search compares whole words",
        .options = (const struct option[]){COMMON_OPTIONS,
                                           {"conversation", required_argument, NULL, TEXT_MEMBER},
                                           {"tool", required_argument, NULL, TEXT_MEMBER},
                                           {"dir", required_argument, NULL, 'd'},
                                           {0}},
        .columns = (const tb_column_t[]){{"TIME", {"time"}},
                                         {"CLIENT", {"client"}},
                                         {"CONVERSATION", {"conversation"}},
                                         {"TURN", {"turn"}},
                                         {"KIND", {"kind"}},
                                         {"TOOL", {"tool"}},
                                         {"TEXT", {"snippet"}},
                                         {0}},
        .takes_text = true};
    return run(&command, argc, argv);
}
