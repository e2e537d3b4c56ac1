#include "core/list.h"

void tb_list_init(tb_list_t *list) {
    list->ends.prev = list->ends.next = &list->ends;
}

tb_link_t *tb_list_first(const tb_list_t *list) {
    return tb_list_next(list, &list->ends);
}

tb_link_t *tb_list_last(const tb_list_t *list) {
    return list->ends.prev == &list->ends ? NULL : list->ends.prev;
}

tb_link_t *tb_list_next(const tb_list_t *list, const tb_link_t *link) {
    return link->next == &list->ends ? NULL : link->next;
}

static void insert_after(tb_link_t *place, tb_link_t *link) {
    *link = (tb_link_t){.prev = place, .next = place->next};
    place->next->prev = link;
    place->next = link;
}

void tb_list_append(tb_list_t *list, tb_link_t *link) {
    insert_after(list->ends.prev, link);
}

void tb_list_prepend(tb_list_t *list, tb_link_t *link) {
    insert_after(&list->ends, link);
}

void tb_list_remove(tb_link_t *link) {
    if (!link->next)
        return;
    link->prev->next = link->next;
    link->next->prev = link->prev;
    *link = (tb_link_t){0};
}
