#include "cli/status_tables.h"

#include "core/utf8.h"
#include "json/json.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define COLUMNS(...) ((const tb_column_t[]){__VA_ARGS__, {0}})

typedef struct {
    char text[4 * TB_KIB]; /* Fits the longest setting even if every byte is escaped. */
} cell_t;

typedef struct {
    const char *title;
    /* The key of the array that holds the rows. If NULL, the status itself is the only row. */
    const char *list;
    const tb_column_t *columns;
} table_t;

static const table_t tables[] = {
    {"Workers", "workers",
     COLUMNS({"NAME", {"name"}}, {"PID", {"pid"}}, {"READY", {"ready"}},
             {"RESTARTS", {"restarts"}})},
    {"Models", "models",
     COLUMNS({"NAME", {"name"}}, {"PROVIDER", {"provider"}}, {"MODEL", {"model"}},
             {"LAST PROVIDER", {"last_answer", "provider"}},
             {"LAST MODEL", {"last_answer", "model"}}, {"DESCRIPTION", {"description"}})},
    {"Jobs", "models",
     COLUMNS({"MODEL", {"name"}}, {"STARTING", {"jobs", "starting"}}, {"READY", {"jobs", "ready"}},
             {"RETIRING", {"jobs", "retiring"}}, {"STARTS", {"jobs", "starts"}},
             {"FAILURES", {"jobs", "failures"}})},
    {"Job processes", "jobs",
     COLUMNS({"NAME", {"name"}}, {"TYPE", {"type"}}, {"PID", {"pid"}}, {"STOPPING", {"stopping"}})},
    {"Channels", "channels",
     COLUMNS({"NAME", {"name"}}, {"TYPE", {"type"}}, {"TARGET MODEL", {"target_model"}},
             {"ONLINE", {"online"}}, {"WAITING", {"messages", "waiting"}},
             {"UNSENT", {"replies", "unsent"}})},
    {"Clients", "clients",
     COLUMNS({"NAME", {"name"}}, {"PAUSED", {"paused"}}, {"OPEN", {"turns", "open"}},
             {"COMPLETED", {"turns", "completed"}}, {"FAILED", {"turns", "failed"}},
             {"CANCELLED", {"turns", "cancelled"}}, {"OVER RATE", {"refusals", "over_rate"}},
             {"OVER CONCURRENCY", {"refusals", "over_concurrency"}})},
    {"Spending", "clients",
     COLUMNS({"CLIENT", {"name"}}, {"USD TODAY", {"spent_usd", "day"}},
             {"DAILY USD", {"budget_usd", "day"}}, {"USD THIS MONTH", {"spent_usd", "month"}},
             {"MONTHLY USD", {"budget_usd", "month"}}, {"RESERVED USD", {"reserved_usd"}},
             {"TOKENS TODAY", {"budget", "used_tokens"}},
             {"DAILY TOKENS", {"budget", "limit_tokens"}})},
    {"Conversations", NULL,
     COLUMNS({"IN MEMORY", {"conversations", "in_memory"}}, {"OPEN TURNS", {"turns", "open"}},
             {"QUEUED TURNS", {"turns", "queued"}}, {"LOG FAILURES", {"log", "failures"}},
             {"BAD TOKENS", {"bad_tokens"}})},
    {"Turns", "models",
     COLUMNS({"MODEL", {"name"}}, {"WAITING", {"turns", "waiting"}},
             {"RUNNING", {"turns", "running"}}, {"COMPLETED", {"turns", "completed"}},
             {"FAILED", {"turns", "failed"}}, {"CANCELLED", {"turns", "cancelled"}})},
    {"Tokens (reported since the server worker started; counted today)", "models",
     COLUMNS({"MODEL", {"name"}}, {"INPUT", {"tokens", "input"}},
             {"CACHED", {"tokens", "cached_input"}}, {"OUTPUT", {"tokens", "output"}},
             {"TODAY", {"budget", "used_tokens"}}, {"BUDGET", {"budget", "limit_tokens"}})},
    {"Parts of those tokens", "models",
     COLUMNS({"MODEL", {"name"}}, {"CACHE WRITES", {"token_details", "cache_write_input"}},
             {"REASONING", {"token_details", "reasoning"}})},
};

static cell_t format_member(const tb_json_t *row, const char *member, const char *inner) {
    const tb_json_t *value = tb_json_get(row, member);
    if (inner)
        value = tb_json_get(value, inner);
    cell_t cell = {"-"};
    if (tb_json_is(value, TB_JSON_STRING))
        cell.text[tb_utf8_escape(cell.text, sizeof cell.text - 1, value->string)] = '\0';
    else if (tb_json_is(value, TB_JSON_NUMBER))
        tb_str_copy(cell.text, sizeof cell.text, value->span);
    else if (tb_json_is(value, TB_JSON_BOOL))
        snprintf(cell.text, sizeof cell.text, "%s", tb_json_is_true(value) ? "yes" : "no");
    return cell;
}

/* `row` is NULL for the headings. */
static cell_t cell_for_column(const tb_json_t *row, const tb_column_t *column) {
    if (row)
        return format_member(row, column->path[0], column->path[1]);
    cell_t cell;
    tb_str_copy(cell.text, sizeof cell.text, tb_str(column->heading));
    return cell;
}

static void print_row(const tb_column_t *columns, const tb_json_t *row, const size_t *widths) {
    for (size_t i = 0; columns[i].heading; i++) {
        const bool is_last = !columns[i + 1].heading;
        printf("  %-*s", is_last ? 0 : (int)widths[i], cell_for_column(row, &columns[i]).text);
    }
    putchar('\n');
}

static void widen_columns(const tb_column_t *columns, const tb_json_t *row, size_t *widths) {
    for (size_t i = 0; columns[i].heading; i++) {
        const size_t width = strlen(cell_for_column(row, &columns[i]).text);
        widths[i] = width > widths[i] ? width : widths[i];
    }
}

void tb_print_rows(const tb_column_t *columns, const tb_json_t *first) {
    size_t count = 0;
    while (columns[count].heading)
        count++;
    size_t *widths = tb_alloc(count * sizeof *widths);
    widen_columns(columns, NULL, widths);
    for (const tb_json_t *row = first; row; row = row->next)
        widen_columns(columns, row, widths);
    print_row(columns, NULL, widths);
    for (const tb_json_t *row = first; row; row = row->next)
        print_row(columns, row, widths);
    free(widths);
}

static void print_table(const table_t *table, const tb_json_t *status) {
    const tb_json_t *first =
        table->list ? tb_json_first_item(tb_json_get(status, table->list)) : status;
    printf("\n%s%s\n", table->title, first ? "" : ": none");
    if (first)
        tb_print_rows(table->columns, first);
}

static void print_replica(const tb_json_t *status) {
    const tb_json_t *database = tb_json_get(status, "database");
    const unsigned long long count = tb_json_get_count(database, "replicas");
    printf("The history is in PostgreSQL. This is replica %s",
           format_member(status, "replica", NULL).text);
    if (count > 0)
        printf("; %llu %s alive", count, count == 1 ? "replica is" : "replicas are");
    else if (database)
        printf("; it is not connected");
    puts(".");
}

void tb_status_tables_print(const tb_json_t *status) {
    const unsigned long long seconds = tb_json_get_count(status, "uptime_seconds");
    printf("tightbeam %s (pid %s), up %llud %02llu:%02llu:%02llu%s\n",
           format_member(status, "version", NULL).text, format_member(status, "pid", NULL).text,
           seconds / 86400, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60,
           tb_json_get_bool(status, "draining") ? ", draining" : "");
    if (tb_json_get_string(status, "replica").len > 0)
        print_replica(status);
    if (tb_json_get_string(status, "incomplete").len > 0)
        printf("Some figures are missing: %s\n", format_member(status, "incomplete", NULL).text);
    for (size_t i = 0; i < TB_COUNT(tables); i++)
        print_table(&tables[i], status);
}
