#include "channel/platform.h"

const tb_chat_platform_t *const tb_chat_platforms[] = {
    [TB_DISCORD] = NULL,
    [TB_SLACK] = NULL,
};
