#include "channel/discord.h"
#include "channel/slack.h"

const tb_platform_driver_t *const tb_platform_drivers[] = {
    [TB_DISCORD] = &tb_discord,
    [TB_SLACK] = &tb_slack,
};
