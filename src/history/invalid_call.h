/* A tool call that cannot be read must not run, and must not end the task either. So the answer has
 * a call of this tool in its place, whose input tells the model what was wrong. No agent has such a
 * tool: it gives an error as the result, as for any unknown tool, and the model can try again. */
#pragma once

#define TB_INVALID_CALL "invalid_tool_call"
#define TB_INVALID_CALL_ADVICE                                                                     \
    "Nothing was run. Call the tool again by its name, with one valid JSON object as arguments."
