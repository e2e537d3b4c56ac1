#include "k8s/mirror.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "k8s/api.h"
#include "net/url.h"
#include "process/protocol.h"

#include <stdalign.h>
#include <stdlib.h>

#define PER_PAGE 100
#define PAGES_MAX 1000
#define OBJECTS_MAX TB_JOBS_MAX
#define VERSION_SIZE 256
/* The server ends a watch after this long, which tells a quiet link from a dead one. */
#define WATCH_SECONDS 240
/* A watch that lasted this long has worked. */
#define WATCH_WORKED (5 * TB_SECOND)

typedef struct {
    char name[TB_NAME_SIZE];
    tb_link_t link;
    alignas(max_align_t) char digest[];
} object_t;

typedef struct {
    tb_list_t list;
    tb_map_t by_name;
    size_t count;
} objects_t;

struct tb_mirror {
    const tb_mirror_kind_t *kind;
    objects_t sets[2];
    objects_t *current, *incoming; /* A list replaces the copy only once it is whole. */
    size_t pages;
    char version[VERSION_SIZE]; /* Where to watch from. Empty: list first. */
    tb_ms_t began, listed_at, backoff;
    bool has_heard;     /* This watch has brought an event. */
    tb_err_t objection; /* Why we ended this watch, or empty. */
    tb_timer_t *timer;
};

/* ---- The copy ---- */

static void drop(objects_t *objects, object_t *object) {
    if (!object)
        return;
    tb_map_remove(&objects->by_name, object);
    tb_list_remove(&object->link);
    objects->count--;
    free(object);
}

static void drop_all(objects_t *objects) {
    TB_LIST_EACH (link, &objects->list)
        drop(objects, TB_OWNER(link, object_t, link));
}

static tb_str_t metadata(const tb_json_t *object, const char *key) {
    return tb_json_get_string(tb_json_get(object, "metadata"), key);
}

/* Unless `exists`, only removes the object. */
static bool store(const tb_mirror_t *mirror, objects_t *objects, const tb_json_t *json, bool exists,
                  tb_err_t *err) {
    char name[TB_NAME_SIZE];
    if (!tb_str_copy(name, sizeof name, metadata(json, "name")) || !tb_is_name(name))
        return tb_fail(err, "the API server sent an object with no valid name");
    drop(objects, tb_map_get(&objects->by_name, name));
    if (!exists)
        return true;
    if (objects->count == OBJECTS_MAX)
        return tb_fail(err, "there are more than %zu; delete some", OBJECTS_MAX);
    object_t *object = tb_alloc(sizeof *object + mirror->kind->digest_size);
    tb_str_copy(object->name, sizeof object->name, tb_str(name));
    mirror->kind->digest(json, object->digest);
    tb_map_add(&objects->by_name, object);
    tb_list_append(&objects->list, &object->link);
    objects->count++;
    return true;
}

static bool take_version(tb_mirror_t *mirror, const tb_json_t *json, tb_err_t *err) {
    const tb_str_t version = metadata(json, "resourceVersion");
    if (version.len == 0 || version.len >= VERSION_SIZE)
        return tb_fail(err, "the API server sent no usable resourceVersion");
    return tb_str_copy(mirror->version, VERSION_SIZE, version);
}

tb_ms_t tb_mirror_listed_at(const tb_mirror_t *mirror) {
    return mirror->listed_at;
}

void tb_mirror_visit(const tb_mirror_t *mirror, void (*visit)(void *ctx, const void *digest),
                     void *ctx) {
    TB_LIST_EACH (link, &mirror->current->list)
        visit(ctx, TB_OWNER(link, object_t, link)->digest);
}

/* ---- Requests ---- */

static void get(tb_mirror_t *mirror, tb_api_request_t request, const char *query, tb_str_t value) {
    const tb_mirror_kind_t *kind = mirror->kind;
    tb_pool_t *pool = tb_pool_new();
    request.method = "GET";
    request.group = kind->group;
    request.path =
        tb_pool_printf(pool, "%s?%s%s%s%s", kind->plural, query, tb_url_escape(pool, value),
                       kind->selector ? "&labelSelector=" : "",
                       kind->selector ? kind->selector : "")
            .ptr;
    request.ctx = mirror;
    tb_api_send(&request);
    tb_pool_free(pool);
}

static void retry(tb_mirror_t *mirror, tb_level_t level, const char *verb, const char *cause,
                  tb_ms_t retry_after) {
    const tb_ms_t pause = tb_api_pause(&mirror->backoff, retry_after);
    tb_log(level, "cannot %s %s: %s; trying again in %g s", verb, mirror->kind->plural, cause,
           TB_SECONDS(pause));
    tb_timer_set(mirror->timer, pause);
}

/* ---- Watching ---- */

static bool take_event(tb_mirror_t *mirror, const tb_json_t *event, tb_err_t *err) {
    const tb_str_t type = tb_json_get_string(event, "type");
    const tb_json_t *object = tb_json_get(event, "object");
    if (tb_str_is(type, "ERROR"))
        return tb_fail(err, "the API server answered %d: %.*s",
                       (int)tb_json_get_count(object, "code"),
                       TB_FMT(tb_json_get_string(object, "message")));
    if (tb_str_is(type, "BOOKMARK"))
        return take_version(mirror, object, err);
    const bool exists = tb_str_is(type, "ADDED") || tb_str_is(type, "MODIFIED");
    if (!exists && !tb_str_is(type, "DELETED"))
        return tb_fail(err, "the API server sent an event of no known type");
    if (!store(mirror, mirror->current, object, exists, err))
        return false;
    mirror->kind->changed();
    return take_version(mirror, object, err);
}

static bool on_event(void *ctx, tb_str_t line) {
    tb_mirror_t *mirror = ctx;
    if (tb_str_trim(line).len == 0)
        return true;
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *event = tb_json_read_outline(pool, line, &err);
    const bool ok = event ? take_event(mirror, event, &err)
                          : tb_fail(&err, "the API server sent a malformed event: %s", err.text);
    tb_pool_free(pool);
    mirror->has_heard = true;
    if (!ok)
        mirror->objection = err;
    return ok;
}

static void watch(tb_mirror_t *mirror);

static void on_watch_ended(void *ctx, const tb_api_reply_t *reply) {
    tb_mirror_t *mirror = ctx;
    const bool has_worked = tb_clock_now() - mirror->began >= WATCH_WORKED;
    const bool is_routine = tb_api_ok(reply) && !mirror->objection.text[0];
    if (has_worked)
        mirror->backoff = 0;
    if (is_routine && has_worked) {
        watch(mirror);
    } else if (is_routine && mirror->has_heard) {
        tb_timer_set(mirror->timer, tb_api_pause(&mirror->backoff, 0));
    } else {
        /* Whatever went wrong, a list puts the copy right. */
        mirror->version[0] = '\0';
        retry(mirror, TB_WARN, "watch",
              is_routine         ? "the watch ended at once"
              : tb_api_ok(reply) ? mirror->objection.text
                                 : reply->cause.text,
              reply->retry_after);
    }
}

static void watch(tb_mirror_t *mirror) {
    mirror->began = tb_clock_now();
    mirror->has_heard = false;
    mirror->objection.text[0] = '\0';
    const tb_api_request_t request = {
        .quiet_for = WATCH_SECONDS * TB_SECOND, .line = on_event, .done = on_watch_ended};
    get(mirror, request,
        "watch=1&allowWatchBookmarks=true&timeoutSeconds=" TB_TEXT_OF(
            WATCH_SECONDS) "&resourceVersion=",
        tb_str(mirror->version));
}

/* ---- Listing ---- */

static void on_page(void *ctx, const tb_api_reply_t *reply);

static void list(tb_mirror_t *mirror, tb_str_t from) {
    get(mirror, (tb_api_request_t){.done = on_page},
        from.len ? "limit=" TB_TEXT_OF(PER_PAGE) "&continue=" : "limit=" TB_TEXT_OF(PER_PAGE),
        from);
}

static void replace_copy(tb_mirror_t *mirror) {
    objects_t *old = mirror->current;
    mirror->current = mirror->incoming;
    mirror->incoming = old;
    drop_all(old);
    mirror->listed_at = mirror->began;
    mirror->kind->changed();
}

static bool take_page(tb_mirror_t *mirror, const tb_json_t *page, tb_err_t *err) {
    const tb_json_t *items = tb_json_get(page, "items");
    if (!tb_json_is(items, TB_JSON_ARRAY) && !tb_json_is(items, TB_JSON_NULL))
        return tb_fail(err, "the API server sent a list with no items");
    TB_JSON_EACH_ITEM (item, items)
        if (!store(mirror, mirror->incoming, item, true, err))
            return false;
    const tb_str_t next = metadata(page, "continue");
    if (next.len > 0 && ++mirror->pages == PAGES_MAX)
        return tb_fail(err, "the list has more than %d pages", PAGES_MAX);
    if (next.len > 0) {
        list(mirror, next);
        return true;
    }
    if (!take_version(mirror, page, err))
        return false;
    replace_copy(mirror);
    watch(mirror);
    return true;
}

static void on_page(void *ctx, const tb_api_reply_t *reply) {
    tb_mirror_t *mirror = ctx;
    tb_err_t err = reply->cause;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *page = tb_api_ok(reply) ? tb_json_read_outline(pool, reply->body, &err) : NULL;
    const bool ok = page && take_page(mirror, page, &err);
    tb_pool_free(pool);
    if (ok)
        return;
    drop_all(mirror->incoming);
    /* One kind that is not installed must not stop the other. Later on, a 404 may be that of an API
     * server which is starting, and must not empty the copy. */
    const bool is_absent = reply->status == 404 && !mirror->listed_at;
    if (is_absent)
        replace_copy(mirror);
    if (reply->status == 404 || reply->status == 403)
        tb_err_set(&err, "%s; apply deploy/%s", err.text,
                   reply->status == 404 ? "crds/" : "rbac.yaml");
    retry(mirror, is_absent ? TB_ERROR : TB_WARN, "list", err.text, reply->retry_after);
}

static void resume(void *ctx) {
    tb_mirror_t *mirror = ctx;
    if (mirror->version[0]) {
        watch(mirror);
        return;
    }
    mirror->began = tb_clock_now();
    mirror->pages = 0;
    list(mirror, TB_STR(""));
}

tb_mirror_t *tb_mirror_open(const tb_mirror_kind_t *kind) {
    tb_mirror_t *mirror = tb_alloc(sizeof *mirror);
    mirror->kind = kind;
    mirror->current = &mirror->sets[0];
    mirror->incoming = &mirror->sets[1];
    tb_list_init(&mirror->current->list);
    tb_list_init(&mirror->incoming->list);
    mirror->timer = tb_timer_new(resume, mirror);
    resume(mirror);
    return mirror;
}
