#include "protocol/built_in_tools.h"

/* The schemas below are JSON. */
/* clang-format off */
#define JSON(...) #__VA_ARGS__

static const tb_built_in_tool_t tools[] = {
    {TB_PROTOCOL_MESSAGES, TB_CALL_FUNCTION, "bash_",
     "Runs a command in a bash shell, which keeps its state from call to call. Give `command`, "
     "or set `restart` to start a new shell.",
     JSON({"type": "object", "properties": {
         "command": {"type": "string"},
         "restart": {"type": "boolean"}}})},
    {TB_PROTOCOL_MESSAGES, TB_CALL_FUNCTION, "text_editor_",
     "Views and edits text files. `view` shows a file, or the lines in `view_range`, or lists a "
     "directory. `create` writes `file_text`. `str_replace` replaces `old_str`, which must occur "
     "exactly once, with `new_str`. `insert` adds `insert_text` after the line `insert_line`.",
     JSON({"type": "object", "required": ["command", "path"], "properties": {
         "command": {"type": "string", "enum": ["view", "create", "str_replace", "insert"]},
         "path": {"type": "string"},
         "view_range": {"type": "array", "items": {"type": "integer"}},
         "file_text": {"type": "string"},
         "old_str": {"type": "string"},
         "new_str": {"type": "string"},
         "insert_line": {"type": "integer"},
         "insert_text": {"type": "string"}}})},
    {TB_PROTOCOL_MESSAGES, TB_CALL_FUNCTION, "memory_",
     "Keeps notes between conversations, as files below /memories. View that directory before you "
     "start a task. `view` shows a file or a directory. `create` writes `file_text`. "
     "`str_replace` replaces `old_str` with `new_str`. `insert` adds `insert_text` after the line "
     "`insert_line`. `delete` removes `path`. `rename` moves `old_path` to `new_path`.",
     JSON({"type": "object", "required": ["command"], "properties": {
         "command": {"type": "string",
                     "enum": ["view", "create", "str_replace", "insert", "delete", "rename"]},
         "path": {"type": "string"},
         "view_range": {"type": "array", "items": {"type": "integer"}},
         "file_text": {"type": "string"},
         "old_str": {"type": "string"},
         "new_str": {"type": "string"},
         "insert_line": {"type": "integer"},
         "insert_text": {"type": "string"},
         "old_path": {"type": "string"},
         "new_path": {"type": "string"}}})},
    {TB_PROTOCOL_MESSAGES, .type = "computer_"},
    {TB_PROTOCOL_MESSAGES, .type = "browser_toolset_"},
    {TB_PROTOCOL_MESSAGES, .type = "wait_"},

    {TB_PROTOCOL_RESPONSES, TB_CALL_LOCAL_SHELL, "local_shell",
     "Runs a program. `command` is the program and its arguments, and `env` adds to its "
     "environment.",
     JSON({"type": "object", "required": ["type", "command", "env"], "properties": {
         "type": {"type": "string", "enum": ["exec"]},
         "command": {"type": "array", "items": {"type": "string"}},
         "env": {"type": "object", "additionalProperties": {"type": "string"}},
         "working_directory": {"type": "string"},
         "timeout_ms": {"type": "integer"}}})},
    {TB_PROTOCOL_RESPONSES, TB_CALL_SHELL, "shell",
     "Runs shell commands, one after the other.",
     JSON({"type": "object", "required": ["commands"], "properties": {
         "commands": {"type": "array", "items": {"type": "string"}},
         "timeout_ms": {"type": "integer"},
         "max_output_length": {"type": "integer"}}})},
    {TB_PROTOCOL_RESPONSES, TB_CALL_APPLY_PATCH, "apply_patch",
     "Creates, updates or deletes one file. To create a file, `diff` is all its lines, each after "
     "a \"+\". To update a file, `diff` has hunks. Each starts with the line \"@@\", and each of "
     "its other lines with a space (unchanged), \"-\" (removed) or \"+\" (added).",
     JSON({"type": "object", "required": ["type", "path"], "properties": {
         "type": {"type": "string", "enum": ["create_file", "update_file", "delete_file"]},
         "path": {"type": "string"},
         "diff": {"type": "string"}}})},
    {TB_PROTOCOL_RESPONSES, TB_CALL_TOOL_SEARCH, "tool_search",
     "Searches for further tools. Those that it finds can then be called.",
     JSON({"type": "object", "required": ["query"], "properties": {"query": {"type": "string"}}})},
    {TB_PROTOCOL_RESPONSES, .type = "computer"},
    {TB_PROTOCOL_RESPONSES, .type = "computer_use_preview"},
    {TB_PROTOCOL_RESPONSES, .type = "video_read"},
};
/* clang-format on */

const tb_built_in_tool_t *tb_built_in_tool(tb_protocol_t protocol, tb_str_t type) {
    for (const tb_built_in_tool_t *tool = tools; tool < tools + TB_COUNT(tools); tool++) {
        const bool matches = protocol == TB_PROTOCOL_MESSAGES ? tb_str_starts(type, tool->type)
                                                              : tb_str_is(type, tool->type);
        if (tool->protocol == protocol && matches)
            return tool;
    }
    return NULL;
}
