#include "store/postgres/log_reads.h"

#include "core/list.h"
#include "core/map.h"
#include "store/postgres/checkpointer.h"
#include "store/postgres/log_reply.h"
#include "store/postgres/points.h"

#include <stdlib.h>

/* A load of several steps. It lasts until the log's first catching up, or its CLOSE. */
typedef struct {
    char name[TB_LOG_NAME_SIZE];
    uint64_t log_id;
    /* Around the last step. The server asks for lines again if it had no room for them. */
    tb_pg_position_t before, after;
    tb_point_file_t point;
} load_t;

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_log_request_t request;
    bool is_put_off; /* A statement has taken its hold, but has not served it. */
    tb_pg_position_t from;
    tb_pg_walk_t walk;
    tb_buf_t reply;
} read_t;

static struct {
    tb_list_t waiting;
    tb_map_t loads;
} state;

void tb_pg_reads_start(void) {
    tb_list_init(&state.waiting);
}

/* ---- Loads ---- */

static void forget_load(load_t *load) {
    if (!load)
        return;
    tb_map_remove(&state.loads, load);
    tb_point_file_free(&load->point);
    free(load);
}

static const tb_pg_position_t *find_position(const tb_log_request_t *request) {
    const load_t *load = tb_map_get(&state.loads, request->name);
    if (!load || load->log_id != request->log_id)
        return NULL;
    if (load->after.number == request->lines)
        return &load->after;
    return load->before.number == request->lines ? &load->before : NULL;
}

static void remember_step(read_t *read) {
    tb_pg_walk_t *walk = &read->walk;
    forget_load(tb_map_get(&state.loads, walk->name));
    if (walk->start == TB_WALK_FROM_CHAIN ||
        (walk->status != TB_LOG_MORE && read->from.number == 0))
        return;
    load_t *load = tb_alloc(sizeof *load);
    *load = (load_t){.log_id = walk->log_id,
                     .before = read->from,
                     .after = walk->status == TB_LOG_MORE ? walk->at : read->from,
                     .point = walk->point};
    memcpy(load->name, walk->name, sizeof load->name);
    walk->point = (tb_point_file_t){0};
    tb_map_add(&state.loads, load);
}

/* ---- Requests ---- */

static void end_read(read_t *read) {
    tb_list_remove(&read->link);
    tb_point_file_free(&read->walk.point);
    tb_buf_free(&read->reply);
    free(read);
}

static void add_line(tb_pg_walk_t *walk, const tb_line_t *line) {
    tb_buf_t *reply = &TB_OWNER(walk, read_t, walk)->reply;
    tb_buf_add(reply, line->text);
    tb_buf_puts(reply, "\n");
}

static void begin_walk(read_t *read) {
    const tb_log_request_t *request = &read->request;
    tb_pg_walk_t *walk = &read->walk;
    const bool wants_point = request->part == TB_PART_POINT && request->lines == 0;
    tb_pg_walk_init(walk, request->name, wants_point ? TB_WALK_FROM_POINT : TB_WALK_FROM_POSITION);
    const tb_pg_position_t *known = find_position(request);
    if (known) {
        walk->at = *known;
    } else if (request->lines > 0) {
        walk->start = TB_WALK_FROM_CHAIN;
        walk->at = (tb_pg_position_t){request->lines, .chain = request->chain};
    }
    walk->log_id = request->log_id;
    walk->hold = request->hold;
    walk->take_line = add_line;
    read->from = walk->at;
    tb_buf_free(&read->reply);
    read->reply = tb_pg_log_reply_new();
}

/* Brings the log's checkpoint up to what the walk has found. Returns false if the step must be
 * taken again. */
static bool settle_checkpoint(tb_pg_walk_t *walk) {
    if (walk->status != TB_LOG_DONE)
        return true;
    const bool lacks_own_lines = tb_pg_checkpointer_contradicts(walk);
    if (lacks_own_lines ? !tb_pg_checkpointer_write(&walk->cause)
                        : walk->has_foreign_lines &&
                              !tb_pg_checkpointer_record_found(walk->name, &walk->cause)) {
        walk->status = tb_pg_failure_status();
        return true;
    }
    return !lacks_own_lines;
}

static void end_step(read_t *read) {
    tb_pg_walk_t *walk = &read->walk;
    read->is_put_off = walk->had_no_room || !settle_checkpoint(walk);
    if (read->is_put_off)
        return;
    tb_log_reply_t header = {
        .status = walk->status, .chain = walk->at.chain, .log_id = walk->log_id};
    if (tb_point_file_exists(&walk->point)) {
        header.part = TB_PART_POINT;
        header.file_lines = walk->at.number;
        tb_point_file_put_message(&walk->point, &read->reply);
    }
    if (!tb_log_status_is_of_sharing(walk->status))
        remember_step(read);
    tb_pg_log_reply_send(read->id, walk->name, header, &read->reply, &walk->cause);
    end_read(read);
}

static void serve_named_lines(read_t *read) {
    const tb_log_request_t *request = &read->request;
    const load_t *load = tb_map_get(&state.loads, request->name);
    tb_log_reply_t header = {
        .status = TB_LOG_MORE, .part = TB_PART_POINT_LOST, .log_id = request->log_id};
    tb_buf_t message = tb_pg_log_reply_new();
    if (load &&
        tb_pg_point_read_lines(&load->point, load->name, load->log_id, request->lines, &message)) {
        header.part = TB_PART_NAMED_LINES;
        header.file_lines = load->after.number;
        header.chain = load->after.chain;
    } else {
        message.len = sizeof header;
    }
    tb_pg_log_reply_send(read->id, request->name, header, &message, NULL);
    end_read(read);
}

void tb_pg_reads_add(const tb_log_request_t *request, uint64_t id) {
    read_t *read = tb_alloc(sizeof *read);
    read->id = id;
    read->request = *request;
    tb_list_append(&state.waiting, &read->link);
}

/* A statement that takes a hold has little room, so reads that were put off go by themselves. */
bool tb_pg_reads_serve(void) {
    tb_pg_walk_t *walks[TB_PG_BATCH_MAX];
    size_t count = 0;
    TB_LIST_EACH (link, &state.waiting) {
        read_t *read = TB_OWNER(link, read_t, link);
        if (read->request.part == TB_PART_NAMED_LINES) {
            if (count == 0)
                serve_named_lines(read);
            break;
        }
        if (count == TB_PG_BATCH_MAX ||
            (count > 0 && read->is_put_off != TB_OWNER(walks[0], read_t, walk)->is_put_off))
            break;
        begin_walk(read);
        walks[count++] = &read->walk;
    }
    if (count > 0)
        tb_pg_walks_step(walks, count);
    for (size_t i = 0; i < count; i++)
        end_step(TB_OWNER(walks[i], read_t, walk));
    return tb_list_first(&state.waiting) != NULL;
}

void tb_pg_reads_drop_hold(uint64_t hold) {
    TB_LIST_EACH (link, &state.waiting) {
        tb_log_request_t *request = &TB_OWNER(link, read_t, link)->request;
        if (request->hold == hold)
            request->hold = 0;
    }
}

void tb_pg_reads_forget(const char *name) {
    TB_LIST_EACH (link, &state.waiting) {
        read_t *read = TB_OWNER(link, read_t, link);
        if (strcmp(read->request.name, name) == 0)
            end_read(read);
    }
    forget_load(tb_map_get(&state.loads, name));
}

void tb_pg_reads_forget_all(void) {
    TB_LIST_EACH (link, &state.waiting)
        end_read(TB_OWNER(link, read_t, link));
    for (load_t *load; (load = tb_map_any(&state.loads));)
        forget_load(load);
}
