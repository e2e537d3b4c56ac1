/* The reasons that providers give for the end of an answer. Proxies pass one vendor's words on in
 * another's protocol, so all protocols share one table. Only a word that is known to mean a normal
 * stop makes a whole answer: any other word is an error. */
#pragma once

#include "provider/provider.h"

/* Ignores an empty reason. If there are several, a normal stop does not undo any other. */
void tb_finish_reason_read(tb_translation_t *tr, tb_str_t reason);
/* For the upstream's own word, which a router reports beside its translation. An unknown word is
 * ignored. */
void tb_finish_reason_read_native(tb_translation_t *tr, tb_str_t reason);
