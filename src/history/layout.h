/* The names of conversations, and the paths of their logs in the history directory.
 *
 * Each client has its own conversations, so two may choose the same name. Inside Tightbeam a
 * conversation therefore goes by its id: "CLIENT/NAME", or only NAME for the client "default".
 * An agent is only ever told the name. The logs of "default" are at the top of the history
 * directory, and each other client has the same layout in clients/CLIENT. */
#pragma once

#include "core/client_name.h"

#include <limits.h>

/* What messages have in place of the directory, for a history in PostgreSQL. */
#define TB_DATABASE_PLACE "postgres"

#define TB_CHECKPOINTS_FILE "checkpoints.ndjson"
#define TB_CHECKPOINTS_LOOKUP_FILE "checkpoints.lookup"
#define TB_CLIENTS_DIR "clients"
#define TB_CONVERSATIONS_DIR "conversations"
#define TB_INDEX_DIR "index"
#define TB_DEFAULT_CONVERSATION "default"
#define TB_DEFAULT_LOG "conversation.ndjson"
#define TB_CONVERSATION_NAME_MAX 128
#define TB_CONVERSATION_SIZE (TB_CLIENT_NAME_SIZE + TB_CONVERSATION_NAME_MAX + 1) /* Of an id. */

/* A log is named by its conversation's id. The log of the router's answers has this suffix too. */
#define TB_ROUTER_SUFFIX ".router"
#define TB_LOG_NAME_SIZE (TB_CONVERSATION_SIZE + sizeof TB_ROUTER_SUFFIX - 1)

bool tb_conversation_name_valid(tb_str_t name);
/* Both parts must be valid, or empty for "default". */
void tb_conversation_id(char id[TB_CONVERSATION_SIZE], tb_str_t client, tb_str_t name);
bool tb_conversation_id_valid(tb_str_t id);
tb_str_t tb_conversation_id_client(tb_str_t id);
tb_str_t tb_conversation_id_name(tb_str_t id);

bool tb_log_name_valid(tb_str_t name);
void tb_client_dir(char path[PATH_MAX], const char *dir, tb_str_t client);
void tb_log_path(char path[PATH_MAX], const char *dir, const char *log_name);
/* The name of the log that `file` is, in the directory of `client` (empty for "default") or in its
 * directory of conversations. False if no log has that path. */
bool tb_log_name_of_file(char name[TB_LOG_NAME_SIZE], tb_str_t client, bool is_in_conversations,
                         tb_str_t file);
