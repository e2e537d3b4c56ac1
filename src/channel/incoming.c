#include "channel/state.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/utf8.h"

#define WAITING_MAX 1024
#define WAITING_BYTES_MAX (128 * TB_MIB)
#define ATTACHMENTS_MAX 10
#define IMAGE_BYTES_MAX (10 * TB_MIB) /* Of one message, which the controller then takes. */
#define DOWNLOADS_MAX 4
#define NAME_SHOWN_MAX 100
#define OFFER_AGAIN_AFTER (30 * TB_SECOND)

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the message itself. */
    tb_message_ref_t ref;
    tb_str_t sender;
    tb_message_t msg;
    tb_attachment_t *attachments; /* Those that are still to be fetched. */
    size_t attachment_count, image_bytes;
    tb_download_t *download;
    bool is_offered;
} message_t;

#define MESSAGE_OF(each) TB_OWNER(each, message_t, link)

static struct {
    tb_list_t messages;
    size_t count, size, downloads;
    bool was_full; /* Since it was last empty. */
    tb_timer_t *again;
} state = {.messages = {{&state.messages.ends, &state.messages.ends}}};

static void forget(message_t *message) {
    state.count--;
    state.was_full = state.was_full && state.count > 0;
    state.size -= tb_message_size(&message->msg);
    state.downloads -= message->download != NULL;
    tb_download_cancel(message->download);
    tb_list_remove(&message->link);
    tb_pool_free(message->pool);
}

static message_t *find(tb_message_ref_t ref) {
    TB_LIST_EACH (link, &state.messages)
        if (tb_message_ref_eq(MESSAGE_OF(link)->ref, ref))
            return MESSAGE_OF(link);
    return NULL;
}

static void add_block(message_t *message, tb_block_t block) {
    block.data = tb_pool_copy(message->pool, block.data);
    message->msg.blocks[message->msg.block_count++] = block;
    state.size += block.data.len;
}

static void offer(message_t *message) {
    tb_pool_t *pool = tb_pool_new();
    Pb__ChannelMessage out = PB__CHANNEL_MESSAGE__INIT;
    out.content = tb_wire_from_blocks(pool, &message->msg, &out.n_content);
    out.sender = tb_wire_bytes(message->sender);
    out.chat = tb_wire_bytes(message->ref.chat);
    out.message_id = tb_wire_bytes(message->ref.message_id);
    Pb__ChannelInbound inbound = PB__CHANNEL_INBOUND__INIT;
    inbound.event_case = PB__CHANNEL_INBOUND__EVENT_USER_MESSAGE;
    inbound.user_message = &out;
    tb_chat_tell(&inbound);
    tb_pool_free(pool);
    message->is_offered = true;
}

bool tb_incoming_has_room(void) {
    return state.count < WAITING_MAX && state.size <= WAITING_BYTES_MAX;
}

static void note_full(void) {
    if (!state.was_full)
        tb_log(TB_WARN, "too much waits for the controller, so further messages and images are put "
                        "off; see whether it runs, and can write its volume");
    state.was_full = true;
}

/* The oldest message always may, since all the others could be waiting for it. */
static bool may_download(const message_t *message) {
    if (state.size > WAITING_BYTES_MAX && &message->link != tb_list_first(&state.messages)) {
        note_full();
        return false;
    }
    return tb_running.platform && state.downloads < DOWNLOADS_MAX;
}

static void advance(void);

/* The model is told of what it cannot see. */
static void take_attachment(message_t *message, const tb_block_t *image, const char *cause) {
    const tb_str_t name = message->attachments->name;
    message->attachments++;
    message->attachment_count--;
    if (image) {
        message->image_bytes += image->data.len;
        add_block(message, *image);
        return;
    }
    tb_log(TB_INFO, "an attachment was left out: %s", cause);
    add_block(message,
              (tb_block_t){TB_TEXT, .data = tb_pool_printf(
                                        message->pool, "[The attachment \"%s\" was left out: %s.]",
                                        name.ptr, cause)});
}

static void on_downloaded(void *ctx, const tb_block_t *image, const char *cause) {
    message_t *message = ctx;
    message->download = NULL;
    state.downloads--;
    take_attachment(message, image, cause);
    advance();
}

/* A message waits for the images of earlier ones in its chat. */
static void advance(void) {
    tb_map_t held = {0};
    TB_LIST_EACH (link, &state.messages) {
        message_t *message = MESSAGE_OF(link);
        if (message->attachment_count > 0 && !message->download && may_download(message)) {
            state.downloads++;
            message->download =
                tb_download_start(message->attachments->url, IMAGE_BYTES_MAX - message->image_bytes,
                                  on_downloaded, message);
        }
        if (message->attachment_count > 0)
            tb_map_add(&held, (char *)message->ref.chat.ptr);
        else if (!message->is_offered && !tb_map_get(&held, message->ref.chat.ptr))
            offer(message);
    }
    tb_map_clear(&held);
}

static void offer_again(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &state.messages)
        MESSAGE_OF(link)->is_offered = false;
    advance();
    if (state.count > 0)
        tb_timer_set(state.again, OFFER_AGAIN_AFTER);
}

void tb_incoming_offer_all(void) {
    offer_again(NULL);
}

static void copy_attachments(message_t *message, const tb_post_in_t *post) {
    tb_pool_t *pool = message->pool;
    /* The controller will ignore a stranger, who must not make us fetch anything. */
    const size_t count = !tb_chat_hears(post->sender)               ? 0
                         : post->attachment_count > ATTACHMENTS_MAX ? ATTACHMENTS_MAX
                                                                    : post->attachment_count;
    message->attachments = TB_NEW(pool, tb_attachment_t, message->attachment_count = count);
    for (size_t i = 0; i < count; i++)
        message->attachments[i] = (tb_attachment_t){
            tb_pool_copy(pool, post->attachments[i].url),
            tb_pool_copy(pool, tb_utf8_cut(post->attachments[i].name, NAME_SHOWN_MAX))};
    if (count < post->attachment_count)
        add_block(message,
                  (tb_block_t){TB_TEXT, .data = TB_STR("[Further attachments were left out.]")});
}

bool tb_incoming_offer(const tb_post_in_t *post) {
    if (find(post->ref))
        return true;
    if (!tb_incoming_has_room()) {
        note_full();
        return false;
    }
    tb_pool_t *pool = tb_pool_new();
    message_t *message = TB_NEW(pool, message_t, 1);
    *message =
        (message_t){.pool = pool,
                    .ref = tb_message_ref_copy(pool, post->ref),
                    .sender = tb_pool_copy(pool, post->sender),
                    .msg = {TB_USER, .blocks = TB_NEW(pool, tb_block_t, ATTACHMENTS_MAX + 2)}};
    if (post->text.len > 0)
        add_block(message, (tb_block_t){TB_TEXT, .data = post->text});
    copy_attachments(message, post);
    tb_list_append(&state.messages, &message->link);
    if (!state.again)
        state.again = tb_timer_new(offer_again, NULL);
    if (state.count++ == 0)
        tb_timer_set(state.again, OFFER_AGAIN_AFTER);
    advance();
    return true;
}

void tb_incoming_acked(tb_message_ref_t ref) {
    message_t *message = find(ref);
    if (message && message->attachment_count == 0)
        forget(message);
    if (state.was_full)
        advance();
    if (tb_running.platform && tb_running.platform->acked)
        tb_running.platform->acked(ref);
}

void tb_incoming_abandon_downloads(void) {
    TB_LIST_EACH (link, &state.messages) {
        message_t *message = MESSAGE_OF(link);
        tb_download_cancel(message->download);
        message->download = NULL;
        while (message->attachment_count > 0)
            take_attachment(message, NULL, "the bot lost its access");
    }
    state.downloads = 0;
    advance();
}

void tb_incoming_free(void) {
    TB_LIST_EACH (link, &state.messages)
        forget(MESSAGE_OF(link));
    tb_timer_free(state.again);
}
