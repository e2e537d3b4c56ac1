#include "channel/discord.h"
#include "channel/slack.h"

const tb_platform_driver_t *const tb_platform_drivers[] = {
    [TB_DISCORD] = &tb_discord,
    [TB_SLACK] = &tb_slack,
};

tb_str_t tb_platform_message_text(tb_str_t text, const char *mention, bool has_attachments) {
    text = tb_str_trim(text);
    if (tb_str_starts(text, mention))
        text = tb_str_trim(tb_str_skip(text, tb_str(mention).len));
    return text.len > 0 || has_attachments ? text : TB_STR("[A message with no text.]");
}
