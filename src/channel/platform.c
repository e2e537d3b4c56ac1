#include "channel/discord.h"
#include "channel/slack.h"

#include <string.h>

const tb_platform_driver_t *const tb_platform_drivers[] = {
    [TB_DISCORD] = &tb_discord,
    [TB_SLACK] = &tb_slack,
};

bool tb_message_id_is_newer(tb_str_t id, const char *than) {
    return id.len != strlen(than) ? id.len > strlen(than) : strncmp(id.ptr, than, id.len) > 0;
}
