#include "channel/incoming.h"

#include "channel/download.h"
#include "channel/job.h"
#include "conf/memory_default.h"
#include "core/loop.h"
#include "core/map.h"
#include "core/utf8.h"
#include "history/attachment.h"
#include "history/limits.h"

#define WAITING_MAX 1024
#define WAITING_BYTES_MAX (128 * TB_MIB)
/* The total of a message's images and PDFs. The controller accepts a message of this size. */
#define MEDIA_BYTES_MAX (10 * TB_MIB)
#define FILE_TEXT_MAX (128 * TB_KIB) /* The total of a message's text files. */
/* Large messages that the controller has not acknowledged, beyond which it is sent no more. */
#define UNACKED_BYTES_MAX (2 * TB_MIB)
#define DOWNLOADS_MAX 4
#define NAME_SHOWN_MAX 100
#define RESEND_INTERVAL (30 * TB_SECOND)

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* This struct is allocated from the pool too. */
    tb_message_ref_t ref;
    tb_str_t sender;
    tb_message_t msg;
    tb_attachment_t *attachments; /* The attachments that are not downloaded yet. */
    size_t attachment_count, media_bytes, text_room;
    tb_download_t *download;
    bool is_sent;
} queued_message_t;

#define MESSAGE_OF(each) TB_OWNER(each, queued_message_t, link)

static struct {
    tb_list_t messages;
    size_t count, size, size_max, downloads;
    bool was_full; /* The queue has been full at some time since it was last empty. */
    bool downloads_wait;
    tb_timer_t *resend_timer;
} state = {.messages = {{&state.messages.ends, &state.messages.ends}}};

void tb_incoming_limit_memory(uint32_t max_memory_mib) {
    /* The other half is for copies of the message that is being downloaded or sent. */
    const size_t half = tb_memory_part(max_memory_mib, TB_PART_CHANNEL_JOB) / 2;
    state.size_max = half < WAITING_BYTES_MAX ? half : WAITING_BYTES_MAX;
}

static bool is_large(const queued_message_t *message) {
    return tb_message_size(&message->msg) > TB_SMALL_CONTENT_MAX;
}

static void remove_message(queued_message_t *message) {
    state.count--;
    state.was_full = state.was_full && state.count > 0;
    state.size -= tb_message_size(&message->msg);
    state.downloads -= message->download != NULL;
    tb_download_cancel(message->download);
    tb_list_remove(&message->link);
    tb_pool_free(message->pool);
}

static queued_message_t *find(tb_message_ref_t ref) {
    TB_LIST_EACH (link, &state.messages)
        if (tb_message_ref_eq(MESSAGE_OF(link)->ref, ref))
            return MESSAGE_OF(link);
    return NULL;
}

static void add_block(queued_message_t *message, tb_block_t block) {
    block.data = tb_pool_copy(message->pool, block.data);
    block.name = tb_pool_copy(message->pool, block.name);
    message->msg.blocks[message->msg.block_count++] = block;
    state.size += block.data.len;
}

static void send_to_controller(queued_message_t *message) {
    tb_pool_t *pool = tb_pool_new();
    Pb__ChannelMessage out = PB__CHANNEL_MESSAGE__INIT;
    out.content = tb_wire_from_blocks(pool, &message->msg, &out.n_content);
    out.sender = tb_wire_bytes(message->sender);
    out.chat = tb_wire_bytes(message->ref.chat);
    out.message_id = tb_wire_bytes(message->ref.message_id);
    Pb__ChannelInbound inbound = PB__CHANNEL_INBOUND__INIT;
    inbound.event_case = PB__CHANNEL_INBOUND__EVENT_USER_MESSAGE;
    inbound.user_message = &out;
    tb_channel_job_send(&inbound);
    tb_pool_free(pool);
    message->is_sent = true;
}

/* Downloads alone never fill the queue: they stop two messages short of this. */
bool tb_incoming_has_room(void) {
    return state.count < WAITING_MAX && state.size <= state.size_max + 2 * MEDIA_BYTES_MAX;
}

static void warn_queue_full(void) {
    if (!state.was_full)
        tb_log(TB_WARN, "too much waits for the controller, so further messages and images are put "
                        "off; see whether it runs, and can write its volume");
    state.was_full = true;
}

/* The oldest message may download even when the queue is full, because all the other messages
 * could be waiting for it. */
static bool may_download(const queued_message_t *message) {
    if (!tb_channel_job_driver() || state.downloads == DOWNLOADS_MAX)
        return false;
    if (&message->link == tb_list_first(&state.messages))
        return true;
    if (state.size > state.size_max)
        warn_queue_full();
    return state.size + state.downloads * MEDIA_BYTES_MAX <= state.size_max;
}

static void process_queue(void);

/* Adds the file to the message. If it cannot be shown, adds a note that tells the model why. */
static void finish_attachment(queued_message_t *message, tb_str_t bytes, const char *cause) {
    tb_pool_t *pool = tb_pool_new();
    const tb_str_t name =
        tb_pool_copy(pool, tb_utf8_cut(message->attachments->name, NAME_SHOWN_MAX));
    message->attachments++;
    message->attachment_count--;
    tb_block_t block = {.type = TB_TEXT};
    if (!cause)
        cause = tb_attachment_to_block(pool, name, bytes, &message->text_room, &block);
    if (cause) {
        const bool needs_operator =
            tb_channel_job_driver() && cause == tb_channel_job_driver()->file_denied;
        tb_log(needs_operator ? TB_WARN : TB_INFO, "an attachment was left out: %s", cause);
        block.data =
            tb_pool_printf(pool, "[The attachment \"%s\" was left out: %s.]", name.ptr, cause);
    } else if (block.type != TB_TEXT) {
        message->media_bytes += bytes.len;
    }
    add_block(message, block);
    tb_pool_free(pool);
}

static void on_downloaded(void *ctx, tb_str_t bytes, const char *cause) {
    queued_message_t *message = ctx;
    message->download = NULL;
    state.downloads--;
    finish_attachment(message, bytes, cause);
    process_queue();
}

/* Starts downloads and sends the messages that are complete. To keep a chat in order, a message
 * waits until the earlier messages of its chat have their files, and until the large ones among
 * them are acknowledged, since the controller puts those off when it is short of memory. */
static void process_queue(void) {
    tb_map_t blocked_chats = {0};
    size_t unacked = 0;
    state.downloads_wait = false;
    TB_LIST_EACH (link, &state.messages)
        if (MESSAGE_OF(link)->is_sent && is_large(MESSAGE_OF(link)))
            unacked += tb_message_size(&MESSAGE_OF(link)->msg);
    TB_LIST_EACH (link, &state.messages) {
        queued_message_t *message = MESSAGE_OF(link);
        if (message->attachment_count > 0 && !message->download && may_download(message)) {
            state.downloads++;
            message->download =
                tb_download_start(message->pool, message->attachments,
                                  MEDIA_BYTES_MAX - message->media_bytes, on_downloaded, message);
        }
        state.downloads_wait |= message->attachment_count > 0 && !message->download;
        if (message->attachment_count == 0 && !message->is_sent &&
            !tb_map_get(&blocked_chats, message->ref.chat.ptr) &&
            (!is_large(message) || unacked < UNACKED_BYTES_MAX)) {
            send_to_controller(message);
            unacked += is_large(message) ? tb_message_size(&message->msg) : 0;
        }
        if (message->attachment_count > 0 || is_large(message))
            tb_map_add(&blocked_chats, (char *)message->ref.chat.ptr);
    }
    tb_map_clear(&blocked_chats);
}

static void resend_all(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &state.messages)
        MESSAGE_OF(link)->is_sent = false;
    process_queue();
    if (state.count > 0)
        tb_timer_set(state.resend_timer, RESEND_INTERVAL);
}

void tb_incoming_resend_all(void) {
    resend_all(NULL);
}

static void copy_attachments(queued_message_t *message, const tb_platform_message_t *received) {
    tb_pool_t *pool = message->pool;
    /* Nothing is downloaded for a sender who is not allowed, since the controller ignores the
     * message. */
    const size_t count = !tb_channel_allows_sender(received->sender) ? 0
                         : received->attachment_count > TB_ATTACHMENTS_MAX
                             ? TB_ATTACHMENTS_MAX
                             : received->attachment_count;
    message->attachments = TB_NEW(pool, tb_attachment_t, message->attachment_count = count);
    for (size_t i = 0; i < count; i++) {
        tb_attachment_t *file = &message->attachments[i];
        *file = received->attachments[i];
        file->url = tb_pool_copy(pool, file->url);
        file->name = tb_pool_copy(pool, file->name);
        file->lookup_id = tb_pool_copy(pool, file->lookup_id);
    }
    if (count < received->attachment_count)
        add_block(message,
                  (tb_block_t){TB_TEXT, .data = TB_STR("[Further attachments were left out.]")});
}

bool tb_incoming_offer(const tb_platform_message_t *received) {
    if (find(received->ref))
        return true;
    if (!tb_incoming_has_room()) {
        warn_queue_full();
        return false;
    }
    tb_pool_t *pool = tb_pool_new();
    queued_message_t *message = TB_NEW(pool, queued_message_t, 1);
    *message = (queued_message_t){
        .pool = pool,
        .ref = tb_message_ref_copy(pool, received->ref),
        .sender = tb_pool_copy(pool, received->sender),
        .text_room = FILE_TEXT_MAX,
        .msg = {TB_USER, .blocks = TB_NEW(pool, tb_block_t, TB_ATTACHMENTS_MAX + 2)}};
    if (received->text.len > 0)
        add_block(message, (tb_block_t){TB_TEXT, .data = received->text});
    copy_attachments(message, received);
    tb_list_append(&state.messages, &message->link);
    if (!state.resend_timer)
        state.resend_timer = tb_timer_new(resend_all, NULL);
    if (state.count++ == 0)
        tb_timer_set(state.resend_timer, RESEND_INTERVAL);
    process_queue();
    return true;
}

void tb_incoming_acked(tb_message_ref_t ref) {
    queued_message_t *message = find(ref);
    const bool held_up_others = message && (is_large(message) || state.downloads_wait);
    if (message && message->attachment_count == 0)
        remove_message(message);
    if (held_up_others)
        process_queue();
    const tb_platform_driver_t *driver = tb_channel_job_driver();
    if (driver && driver->acked)
        driver->acked(ref);
}

void tb_incoming_abandon_downloads(void) {
    TB_LIST_EACH (link, &state.messages) {
        queued_message_t *message = MESSAGE_OF(link);
        tb_download_cancel(message->download);
        message->download = NULL;
        while (message->attachment_count > 0)
            finish_attachment(message, TB_STR(""), "the bot lost its access");
    }
    state.downloads = 0;
    process_queue();
}

void tb_incoming_free(void) {
    TB_LIST_EACH (link, &state.messages)
        remove_message(MESSAGE_OF(link));
    tb_timer_free(state.resend_timer);
}
