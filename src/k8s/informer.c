#include "k8s/informer.h"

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
/* A watch that lasts this long, or half of its time, resets the backoff. */
#define HEALTHY_WATCH_TIME (5 * TB_SECOND)

typedef struct {
    char name[TB_NAME_SIZE];
    tb_link_t link;
    alignas(max_align_t) char summary[];
} object_t;

typedef struct {
    tb_list_t list;
    tb_map_t by_name;
    size_t count;
} objects_t;

struct tb_informer {
    const tb_informer_kind_t *kind;
    objects_t sets[2];
    /* A list is collected in `incoming`, and replaces `current` only when it is complete. */
    objects_t *current, *incoming;
    size_t pages;
    /* The resourceVersion to watch from, or empty if a list is needed first. */
    char version[VERSION_SIZE];
    tb_ms_t started_at, listed_at, backoff;
    bool has_failed;
    bool has_events;      /* The current watch has delivered an event. */
    tb_err_t watch_error; /* Why the informer ended the current watch, or empty. */
    tb_timer_t *timer;
};

/* ---- The cache ---- */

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

/* Adds or replaces the object if `exists` is true, and otherwise removes the object. */
static bool store(const tb_informer_t *informer, objects_t *objects, const tb_json_t *json,
                  bool exists, tb_err_t *err) {
    char name[TB_NAME_SIZE];
    if (!tb_str_copy(name, sizeof name, metadata(json, "name")) || !tb_is_name(name))
        return tb_fail(err, "the API server sent an object with no valid name");
    drop(objects, tb_map_get(&objects->by_name, name));
    if (!exists)
        return true;
    if (objects->count == OBJECTS_MAX)
        return tb_fail(err, "there are more than %zu; delete some", OBJECTS_MAX);
    object_t *object = tb_alloc(sizeof *object + informer->kind->summary_size);
    tb_str_copy(object->name, sizeof object->name, tb_str(name));
    informer->kind->summarize(json, object->summary);
    tb_map_add(&objects->by_name, object);
    tb_list_append(&objects->list, &object->link);
    objects->count++;
    return true;
}

static bool save_version(tb_informer_t *informer, const tb_json_t *json, tb_err_t *err) {
    const tb_str_t version = metadata(json, "resourceVersion");
    if (version.len == 0 || version.len >= VERSION_SIZE)
        return tb_fail(err, "the API server sent no usable resourceVersion");
    return tb_str_copy(informer->version, VERSION_SIZE, version);
}

tb_ms_t tb_informer_listed_at(const tb_informer_t *informer) {
    return informer->listed_at;
}

bool tb_informer_has_failed(const tb_informer_t *informer) {
    return informer->has_failed;
}

void *tb_informer_find(const tb_informer_t *informer, const char *name) {
    object_t *object = tb_map_get(&informer->current->by_name, name);
    return object ? object->summary : NULL;
}

void tb_informer_visit(const tb_informer_t *informer, void (*visit)(void *ctx, const void *summary),
                       void *ctx) {
    TB_LIST_EACH (link, &informer->current->list)
        visit(ctx, TB_OWNER(link, object_t, link)->summary);
}

/* ---- Requests ---- */

static void get(tb_informer_t *informer, tb_api_request_t request, const char *query,
                tb_str_t value) {
    const tb_informer_kind_t *kind = informer->kind;
    tb_pool_t *pool = tb_pool_new();
    request.method = "GET";
    request.group = kind->group;
    request.path =
        tb_pool_printf(pool, "%s?%s%s%s%s", kind->plural, query, tb_url_escape(pool, value),
                       kind->selector ? "&labelSelector=" : "",
                       kind->selector ? kind->selector : "")
            .ptr;
    request.ctx = informer;
    tb_api_send(&request);
    tb_pool_free(pool);
}

static void retry(tb_informer_t *informer, tb_level_t level, const char *verb, const char *cause,
                  tb_ms_t retry_after) {
    const tb_ms_t delay = tb_api_retry_delay(&informer->backoff, retry_after);
    tb_log(level, "cannot %s %s: %s; trying again in %g s", verb, informer->kind->plural, cause,
           TB_SECONDS(delay));
    tb_timer_set(informer->timer, delay);
}

/* ---- Watching ---- */

static bool apply_event(tb_informer_t *informer, const tb_json_t *event, tb_err_t *err) {
    const tb_str_t type = tb_json_get_string(event, "type");
    const tb_json_t *object = tb_json_get(event, "object");
    if (tb_str_is(type, "ERROR"))
        return tb_fail(err, "the API server answered %d: %.*s",
                       (int)tb_json_get_count(object, "code"),
                       TB_FMT(tb_json_get_string(object, "message")));
    if (tb_str_is(type, "BOOKMARK"))
        return save_version(informer, object, err);
    const bool exists = tb_str_is(type, "ADDED") || tb_str_is(type, "MODIFIED");
    if (!exists && !tb_str_is(type, "DELETED"))
        return tb_fail(err, "the API server sent an event of no known type");
    if (!store(informer, informer->current, object, exists, err))
        return false;
    informer->kind->changed();
    return save_version(informer, object, err);
}

static bool on_event(void *ctx, tb_str_t line) {
    tb_informer_t *informer = ctx;
    if (tb_str_trim(line).len == 0)
        return true;
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *event = tb_json_read_outline(pool, line, &err);
    const bool ok = event ? apply_event(informer, event, &err)
                          : tb_fail(&err, "the API server sent a malformed event: %s", err.text);
    tb_pool_free(pool);
    informer->has_events = true;
    if (!ok)
        informer->watch_error = err;
    return ok;
}

static void watch(tb_informer_t *informer);

static void on_watch_ended(void *ctx, const tb_api_reply_t *reply) {
    tb_informer_t *informer = ctx;
    const tb_ms_t age = tb_clock_now() - informer->started_at;
    const bool was_healthy =
        age >= HEALTHY_WATCH_TIME || age >= tb_api_watch_seconds() * TB_SECOND / 2;
    const bool ended_normally = tb_api_ok(reply) && !informer->watch_error.text[0];
    if (was_healthy)
        informer->backoff = 0;
    if (ended_normally && was_healthy) {
        watch(informer);
    } else if (ended_normally && informer->has_events) {
        tb_timer_set(informer->timer, tb_api_retry_delay(&informer->backoff, 0));
    } else {
        /* After any error, a new list makes the cache correct again. */
        informer->version[0] = '\0';
        retry(informer, TB_WARN, "watch",
              ended_normally     ? "the watch ended at once"
              : tb_api_ok(reply) ? informer->watch_error.text
                                 : reply->cause.text,
              reply->retry_after);
    }
}

static void watch(tb_informer_t *informer) {
    informer->started_at = tb_clock_now();
    informer->has_events = false;
    informer->watch_error.text[0] = '\0';
    tb_buf_t query = {0};
    tb_buf_printf(&query, "watch=1&allowWatchBookmarks=true&timeoutSeconds=%u&resourceVersion=",
                  tb_api_watch_seconds());
    get(informer, (tb_api_request_t){.line = on_event, .done = on_watch_ended}, query.data,
        tb_str(informer->version));
    tb_buf_free(&query);
}

/* ---- Listing ---- */

static void on_page(void *ctx, const tb_api_reply_t *reply);

static void list(tb_informer_t *informer, tb_str_t from) {
    get(informer, (tb_api_request_t){.done = on_page},
        from.len ? "limit=" TB_TEXT_OF(PER_PAGE) "&continue=" : "limit=" TB_TEXT_OF(PER_PAGE),
        from);
}

static void replace_cache(tb_informer_t *informer) {
    objects_t *old = informer->current;
    informer->current = informer->incoming;
    informer->incoming = old;
    drop_all(old);
    informer->listed_at = informer->started_at;
    informer->kind->changed();
}

static bool apply_page(tb_informer_t *informer, const tb_json_t *page, tb_err_t *err) {
    const tb_json_t *items = tb_json_get(page, "items");
    if (!tb_json_is(items, TB_JSON_ARRAY) && !tb_json_is(items, TB_JSON_NULL))
        return tb_fail(err, "the API server sent a list with no items");
    TB_JSON_EACH_ITEM (item, items)
        if (!store(informer, informer->incoming, item, true, err))
            return false;
    const tb_str_t next = metadata(page, "continue");
    if (next.len > 0 && ++informer->pages == PAGES_MAX)
        return tb_fail(err, "the list has more than %d pages", PAGES_MAX);
    if (next.len > 0) {
        list(informer, next);
        return true;
    }
    if (!save_version(informer, page, err))
        return false;
    replace_cache(informer);
    watch(informer);
    return true;
}

static void on_page(void *ctx, const tb_api_reply_t *reply) {
    tb_informer_t *informer = ctx;
    tb_err_t err = reply->cause;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *page = tb_api_ok(reply) ? tb_json_read_outline(pool, reply->body, &err) : NULL;
    const bool ok = page && apply_page(informer, page, &err);
    tb_pool_free(pool);
    if (ok)
        return;
    drop_all(informer->incoming);
    /* A 404 on the first list means that the CRD is not installed. That may count as an empty list,
     * so that the other kind of resource can still be used. A later 404 may come from an API
     * server that is starting, so it must not empty the cache. */
    const bool is_absent = reply->status == 404 && !informer->listed_at;
    informer->has_failed = true;
    if (is_absent && !informer->kind->is_required)
        replace_cache(informer);
    else if (informer->kind->is_required && !informer->listed_at)
        informer->kind->changed();
    if (reply->status == 404 || reply->status == 403)
        tb_err_set(&err, "%s; apply deploy/%s", err.text,
                   reply->status == 404 ? "crds/" : "rbac.yaml");
    retry(informer, is_absent ? TB_ERROR : TB_WARN, "list", err.text, reply->retry_after);
}

static void resume(void *ctx) {
    tb_informer_t *informer = ctx;
    if (informer->version[0]) {
        watch(informer);
        return;
    }
    informer->started_at = tb_clock_now();
    informer->pages = 0;
    list(informer, TB_STR(""));
}

tb_informer_t *tb_informer_open(const tb_informer_kind_t *kind) {
    tb_informer_t *informer = tb_alloc(sizeof *informer);
    informer->kind = kind;
    informer->current = &informer->sets[0];
    informer->incoming = &informer->sets[1];
    tb_list_init(&informer->current->list);
    tb_list_init(&informer->incoming->list);
    informer->timer = tb_timer_new(resume, informer);
    resume(informer);
    return informer;
}
