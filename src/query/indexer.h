/* Keeps the index (index_db.h) up to date, in short steps between which requests are answered.
 * Without requests it looks for changes every few seconds, since large batches cost least. */
#pragma once

#include "query/query.h"

/* For the worker, once it has made the index's directory. A command only works on the index for its
 * requests. */
void tb_indexer_start(void);
void tb_indexer_stop(void); /* Fails the requests that wait, and closes the index. */

/* Reads the index and writes the answer, but does not end the request. `lack` is NULL if the index
 * is up to date, and otherwise says why it is not. Returns false if it has failed the request. It
 * is called again if the index turns out to be damaged. */
typedef bool tb_indexer_answer_t(tb_query_t *query, const char *lack);

/* Answers and ends the request, once the index has every turn that is acknowledged by now. The
 * worker waits a few seconds for that at most, and then answers with what it has. */
void tb_indexer_answer(tb_query_t *query, tb_indexer_answer_t *answer);

/* Removes these conversations, by their ids, with their routers' logs. After success, no byte of
 * their text is in the index's files, also after a power loss. Remove the logs first: the index is
 * then cleared after a crash too, when it is next used. The cost is that about 16 MiB of other logs
 * are read again later, once for each shard that is hit. */
bool tb_indexer_remove(const char *const *ids, size_t count, tb_err_t *err);
