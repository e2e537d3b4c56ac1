/* A thread under one of the bot's direct messages is a new chat, whose model has not seen that
 * post. Slack's event does not hold the post either. So excerpts of the newest posts are kept, and
 * the first message of such a thread gets one as a quote. */
#include "channel/content.h"
#include "channel/slack.h"

#define POSTS_KEPT 1024

typedef struct {
    tb_pool_t *pool;
    tb_str_t thread; /* The name of the chat that a thread under the post is. */
    tb_str_t excerpt;
    tb_str_t quoted_by; /* The `ts` of the thread's first message, which Slack may send again. */
} post_t;

static post_t posts[POSTS_KEPT];
static size_t next_post;

void tb_slack_remember_post(tb_str_t channel, tb_str_t ts, tb_str_t text) {
    post_t *post = &posts[next_post++ % POSTS_KEPT];
    tb_pool_free(post->pool);
    tb_pool_t *pool = tb_pool_new();
    *post = (post_t){.pool = pool,
                     .thread = tb_pool_printf(pool, "%.*s:%.*s", TB_FMT(channel), TB_FMT(ts)),
                     .excerpt = tb_content_excerpt(pool, text)};
}

tb_str_t tb_slack_quote_for(tb_message_ref_t ref) {
    for (post_t *post = posts; post < posts + POSTS_KEPT; post++) {
        if (!post->pool || !tb_str_eq(post->thread, ref.chat))
            continue;
        if (post->quoted_by.len == 0)
            post->quoted_by = tb_pool_copy(post->pool, ref.message_id);
        if (tb_str_eq(post->quoted_by, ref.message_id))
            return post->excerpt;
    }
    return TB_STR("");
}

void tb_slack_forget_posts(void) {
    for (size_t i = 0; i < POSTS_KEPT; i++) {
        tb_pool_free(posts[i].pool);
        posts[i] = (post_t){0};
    }
}
