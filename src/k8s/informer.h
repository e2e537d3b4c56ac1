/* An informer, as in Kubernetes' client libraries: a local cache of one kind of object in the
 * controller's namespace. The informer lists the objects, then watches for changes, and lists
 * again after any error. Its owner reads the whole cache after each change, so a missed event
 * does no harm. An informer lives as long as the process. */
#pragma once

#include "core/clock.h"
#include "json/json.h"

typedef struct tb_informer tb_informer_t;

typedef struct {
    const char *group, *plural;
    const char *selector; /* An optional label selector, escaped for a URL query. */
    size_t summary_size;
    /* The cache keeps only a summary of each object. This fills `summary`, which starts as
     * `summary_size` zero bytes. */
    void (*summarize)(const tb_json_t *object, void *summary);
    void (*changed)(void); /* May also be called when nothing has changed. */
    bool is_required;      /* If not, a kind whose CRD is missing counts as having no objects. */
} tb_informer_kind_t;

tb_informer_t *tb_informer_open(const tb_informer_kind_t *kind); /* `kind` must stay valid. */
/* When the latest complete list was requested, or 0 if no list has completed. An object that
 * existed at that time, and is not in the cache now, has been deleted. */
tb_ms_t tb_informer_listed_at(const tb_informer_t *informer);
bool tb_informer_has_failed(const tb_informer_t *informer); /* Whether any list has. */
/* The summary of that object, or NULL. It lasts until the informer's next event. */
void *tb_informer_find(const tb_informer_t *informer, const char *name);
void tb_informer_visit(const tb_informer_t *informer, void (*visit)(void *ctx, const void *summary),
                       void *ctx);
