#include "store/postgres/points.h"

#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"
#include "store/log_message.h"
#include "store/point_message.h"
#include "store/postgres/checkpointer.h"
#include "store/postgres/session.h"

#include <inttypes.h>
#include <stdlib.h>

#define NAMED_LINES_AT_A_TIME 8192
#define WAITING_MAX 64
#define WAITING_BYTES_MAX (16 * TB_MIB) /* Unless there is only one. */
/* A point is of use only once a checkpoint covers it, and by then a newer one may have come. */
#define SAVE_DELAY TB_SECOND
#define STOP_TIME (2 * TB_SECOND)

typedef struct {
    tb_link_t link;
    tb_pg_walk_t walk;
    tb_point_file_t point; /* Its position has only the number of lines, until that is reached. */
    size_t places_found;
} saving_t;

static struct {
    tb_list_t savings;
    tb_timer_t *timer;
} state;

/* ---- Loading ---- */

static bool take_named_lines(const PGresult *result, const tb_line_place_t *places, tb_buf_t *out) {
    for (int row = 0; row < PQntuples(result); row++) {
        const tb_line_place_t *place = &places[row];
        const tb_str_t text = tb_line_at(tb_pg_str(result, row, 0), (off_t)place->offset).text;
        if (memcmp(tb_sha256(text).hex, place->hash, sizeof place->hash) != 0)
            return false;
        tb_buf_add(out, text);
        tb_buf_puts(out, "\n");
    }
    return PQntuples(result) > 0;
}

/* Or the next point would copy its places. */
static void remove_point(const char *name) {
    static const tb_pg_statement_t statement = {.sql = "DELETE FROM points WHERE name = $1"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(name));
    tb_pg_do(tb_pg_session(), &statement, &params, &(tb_err_t){0});
}

bool tb_pg_point_read_lines(const tb_point_file_t *point, const char *name, uint64_t log_id,
                            size_t after, tb_buf_t *out) {
    static const tb_pg_statement_t statement = {.sql = "SELECT read_named_lines($1, $2, $3)"};
    if (after >= point->place_count)
        return false;
    tb_pg_array_t numbers = {.type = TB_PG_INT};
    for (size_t i = after; i < point->place_count && numbers.count < NAMED_LINES_AT_A_TIME; i++)
        tb_pg_array_add_int(&numbers, (int64_t)point->places[i].offset + 1);
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, (int64_t)log_id);
    tb_pg_add_array(&params, &numbers);
    tb_pg_add_int(&params, (int64_t)(tb_line_max() + TB_LINE_MARGIN));
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, &(tb_err_t){0});
    const bool ok = result && take_named_lines(result, point->places + after, out);
    if (result && !ok)
        remove_point(name);
    PQclear(result);
    tb_pg_array_free(&numbers);
    return ok;
}

/* ---- Saving ---- */

static void drop(saving_t *saving) {
    tb_list_remove(&saving->link);
    tb_point_file_free(&saving->point);
    free(saving);
}

static void pass_line(tb_pg_walk_t *walk, const tb_line_t *line) {
    saving_t *saving = TB_OWNER(walk, saving_t, walk);
    tb_point_file_t *point = &saving->point;
    const tb_log_tip_t *tip = &walk->at.tip;
    if (line->is_blank || tip->lines > point->position.tip.lines)
        return;
    tb_line_place_t *place = &point->places[saving->places_found];
    if (saving->places_found < point->place_count && place->line == tip->lines) {
        *place = (tb_line_place_t){tip->lines, line->number - 1, .len = 1};
        memcpy(place->hash, tip->hash.hex, sizeof place->hash);
        saving->places_found++;
    }
    if (tip->lines == point->position.tip.lines)
        point->position =
            (tb_log_position_t){*tip, .file_lines = line->number, .seq = walk->at.chain.seq};
}

static bool store_point(const saving_t *saving, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql =
            "INSERT INTO points SELECT name, id, $2, $3, $4 FROM logs WHERE id = $1 FOR KEY SHARE "
            "ON CONFLICT (name) DO UPDATE SET log = excluded.log, number = excluded.number, "
            "hash = excluded.hash, bytes = excluded.bytes"};
    const tb_log_position_t *position = &saving->point.position;
    if (saving->walk.entry.number < position->file_lines && !tb_pg_checkpointer_write(err))
        return false;
    tb_buf_t bytes = {0};
    tb_point_file_encode(&saving->point, &bytes);
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, (int64_t)saving->walk.log_id);
    tb_pg_add_int(&params, (int64_t)position->file_lines);
    tb_pg_add_text(&params, tb_str(position->tip.hash.hex));
    tb_pg_add_bytes(&params, tb_buf_str(&bytes));
    const bool ok = tb_pg_do(tb_pg_session(), &statement, &params, err);
    tb_buf_free(&bytes);
    return ok;
}

/* Returns whether there is more to do. */
static bool take_step(saving_t *saving) {
    tb_pg_walk_t *walk = &saving->walk;
    const tb_pg_log_place_t place = tb_pg_log_place(walk->name);
    tb_pg_walks_step(&walk, 1);
    /* The last point has the places of the older lines, unless the whole log was loaded since. */
    if (tb_point_file_exists(&walk->point) &&
        !tb_point_file_follow(&saving->point, &walk->point, &saving->places_found)) {
        walk->at = tb_pg_position_start();
        saving->places_found = 0;
    }
    tb_point_file_free(&walk->point);
    if (walk->status == TB_LOG_DAMAGED || walk->status == TB_LOG_LOST)
        tb_log(TB_WARN, "cannot save a point of %s: %s", place.text, walk->cause.text);
    if (walk->status != TB_LOG_MORE && walk->status != TB_LOG_DONE)
        return false;
    const uint64_t number = saving->point.position.file_lines;
    if (number == 0)
        return walk->status == TB_LOG_MORE;
    tb_err_t err;
    if (saving->places_found < saving->point.place_count)
        return false;
    if (store_point(saving, &err))
        tb_log(TB_DEBUG, "%s: saved a point at line %" PRIu64, place.text, number);
    else if (tb_pg_is_connected(tb_pg_session()))
        tb_log(TB_WARN, "cannot save a point of %s: %s; its next load will be slower", place.text,
               err.text);
    return false;
}

static bool has_begun(const saving_t *saving) {
    return saving->walk.start != TB_WALK_FROM_POINT;
}

static saving_t *find(const char *name, bool is_begun) {
    TB_LIST_EACH (link, &state.savings) {
        saving_t *saving = TB_OWNER(link, saving_t, link);
        if (has_begun(saving) == is_begun && strcmp(saving->walk.name, name) == 0)
            return saving;
    }
    return NULL;
}

/* The logs take turns, so that a long one does not hold the others up. */
static void on_timer(void *unused) {
    (void)unused;
    tb_link_t *first = tb_list_first(&state.savings);
    if (!first)
        return;
    saving_t *saving = TB_OWNER(first, saving_t, link);
    tb_list_remove(first);
    if ((!has_begun(saving) && find(saving->walk.name, true)) || take_step(saving))
        tb_list_append(&state.savings, first);
    else
        drop(saving);
    if (tb_list_first(&state.savings))
        tb_timer_set(state.timer, 0);
}

static bool has_room(void) {
    size_t count = 0, bytes = 0;
    TB_LIST_EACH (link, &state.savings) {
        const tb_point_file_t *point = &TB_OWNER(link, saving_t, link)->point;
        count++;
        bytes += point->place_count * sizeof(tb_line_place_t) + point->state.len;
    }
    return count < WAITING_MAX && bytes < WAITING_BYTES_MAX;
}

static void add(const tb_log_request_t *request, const tb_saved_point_t *point) {
    /* One that is under way goes on, or a log that grows fast might never get a point. */
    saving_t *older = find(request->name, false);
    if (older)
        drop(older);
    if (!has_room() || point->lines == 0 ||
        point->named.count > TB_POINT_FILE_MAX / sizeof(tb_line_place_t))
        return;
    saving_t *saving = tb_alloc(sizeof *saving);
    tb_pg_walk_init(&saving->walk, request->name, TB_WALK_FROM_POINT);
    saving->walk.log_id = request->log_id;
    saving->walk.take_line = pass_line;
    saving->point = tb_point_file_begin(point);
    tb_list_append(&state.savings, &saving->link);
    if (!tb_timer_is_set(state.timer))
        tb_timer_set(state.timer, SAVE_DELAY);
}

static void on_save_point(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_log_request_t request = tb_log_request_read(msg);
    tb_pool_t *pool = tb_pool_new();
    tb_saved_point_t point;
    if (request.log_id != 0 &&
        tb_point_message_get(tb_str_skip(msg->body, sizeof request), pool, &point))
        add(&request, &point);
    tb_pool_free(pool);
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    tb_list_init(&state.savings);
    state.timer = tb_timer_new(on_timer, NULL);
}

static void finish(void) {
    for (const tb_ms_t end = tb_clock_now() + STOP_TIME;
         tb_list_first(&state.savings) && tb_clock_now() < end;)
        on_timer(NULL);
    TB_LIST_EACH (link, &state.savings)
        drop(TB_OWNER(link, saving_t, link));
    tb_timer_free(state.timer);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_SAVE_POINT,
     {on_save_point, .min_len = sizeof(tb_log_request_t),
      .max_len = sizeof(tb_log_request_t) + TB_POINT_MESSAGE_MAX}},
    {0},
};

const tb_pg_part_t tb_pg_points_part = {.start = start, .finish = finish, .server_routes = routes};
