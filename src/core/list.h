/* A doubly linked list. Each item contains its own link, and TB_OWNER gets from the link to the
 * item. A zeroed link is in no list. */
#pragma once

#include "core/mem.h"

#include <stdbool.h>

typedef struct tb_link {
    struct tb_link *prev, *next;
} tb_link_t;

typedef struct {
    tb_link_t ends;
} tb_list_t;

/* Visits each link in order. The loop's body may remove the current link, but no other. */
#define TB_LIST_EACH(link, list)                                                                   \
    for (tb_link_t * (link) = tb_list_first(list), *link##_next;                                   \
         (link) && (link##_next = tb_list_next(list, link), true); (link) = link##_next)

void tb_list_init(tb_list_t *list);
tb_link_t *tb_list_first(const tb_list_t *list); /* NULL if the list is empty. */
tb_link_t *tb_list_last(const tb_list_t *list);
tb_link_t *tb_list_next(const tb_list_t *list, const tb_link_t *link); /* NULL after the last. */
void tb_list_append(tb_list_t *list, tb_link_t *link);
void tb_list_prepend(tb_list_t *list, tb_link_t *link);
void tb_list_remove(tb_link_t *link); /* Does nothing if the link is in no list. */
