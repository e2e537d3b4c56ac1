/* A copy of one kind of object in our namespace, kept up to date by listing and watching. Its owner
 * looks at the whole after each change, so no event can be missed. It lives as long as the process.
 */
#pragma once

#include "core/clock.h"
#include "json/json.h"

typedef struct tb_mirror tb_mirror_t;

typedef struct {
    const char *group, *plural;
    const char *selector; /* Of labels, escaped for a query. Optional. */
    size_t digest_size;
    /* Fills `digest`, which is zeroed, with what the owner needs of an object. */
    void (*digest)(const tb_json_t *object, void *digest);
    void (*changed)(void); /* May be called when nothing has. */
} tb_mirror_kind_t;

tb_mirror_t *tb_mirror_open(const tb_mirror_kind_t *kind); /* Keeps `kind`. */
/* When the latest whole list was asked for: what existed by then, and is missing now, has been
 * deleted. 0 until there is one. */
tb_ms_t tb_mirror_listed_at(const tb_mirror_t *mirror);
void tb_mirror_visit(const tb_mirror_t *mirror, void (*visit)(void *ctx, const void *digest),
                     void *ctx);
