/* The prompt of `tightbeam chat`, and its commands. */
#pragma once

#include "cli/draft.h"
#include "cli/line_editor.h"
#include "grpc/controller.h"
#include "history/turn.h"

/* Runs until the person leaves. `request` has the fields that the turns share, and `draft` the
 * files for the first message. Returns false if the last turn failed. */
bool tb_chat_prompt_run(tb_controller_t *controller, tb_line_editor_t *editor, tb_request_t request,
                        tb_draft_t *draft);
