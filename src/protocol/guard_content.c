#include "protocol/guard_content.h"

#include <strings.h>

/* The members that hold a URL, or an object with `url`. Only a data: URL may pass. */
static const char *const url_keys[] = {"image_url", "file_url", "audio_url", "video_url",
                                       "document_url"};
/* The members that hold base64, in place of which some servers take a URL. */
static const char *const data_keys[] = {"file_data", "image", "images", "video", "audio"};
static const char *const id_keys[] = {"file_id", "file_ids"};
/* In other blocks, such as a search result, `url` is only a label. */
static const char *const media_types[] = {"image",      "image_url", "input_image", "file",
                                          "input_file", "document",  "video",       "video_url",
                                          "audio",      "audio_url", "input_audio", NULL};
static const char *const inline_source_types[] = {"base64", "text", "content", NULL};

static void refuse(tb_review_t *review, const tb_json_t *place, const char *how) {
    tb_review_refuse(
        review, place, 403, "content_not_inline",
        "content given by %s is refused, since the provider would fetch it and the log "
        "would not have it; send the content itself, in base64 or as a data: URL",
        how);
}

static bool is_data_url(tb_str_t text) {
    return text.len >= strlen("data:") && strncasecmp(text.ptr, "data:", strlen("data:")) == 0;
}

/* An empty string or list names nothing. */
static bool is_given(const tb_json_t *value) {
    if (tb_json_is(value, TB_JSON_STRING))
        return value->string.len > 0;
    return value && (value->type != TB_JSON_ARRAY || value->length > 0);
}

static void check_url(tb_review_t *review, const tb_json_t *url) {
    if (is_given(url) && !is_data_url(tb_json_string(url)))
        refuse(review, url, "URL");
}

/* Base64 has no colon and no dot, and a URL has one of them. */
static void check_data(tb_review_t *review, const tb_json_t *data) {
    TB_EACH_OF (item, data) {
        const tb_str_t text = tb_json_string(item);
        if (text.len > 0 && !is_data_url(text) &&
            (memchr(text.ptr, ':', text.len) || memchr(text.ptr, '.', text.len)))
            refuse(review, item, "URL");
    }
}

static void check_ids(tb_review_t *review, const tb_json_t *object) {
    for (size_t i = 0; i < TB_COUNT(id_keys); i++) {
        const tb_json_t *id = tb_review_get(review, object, id_keys[i]);
        if (is_given(id))
            refuse(review, id, "a file id");
    }
}

/* An object whose only purpose is to give one piece of content. */
static void check_holder(tb_review_t *review, const tb_json_t *holder) {
    check_url(review, tb_review_get(review, holder, "url"));
    check_ids(review, holder);
}

static void check_urls_and_data(tb_review_t *review, const tb_json_t *object) {
    for (size_t i = 0; i < TB_COUNT(url_keys); i++) {
        const tb_json_t *value = tb_review_get(review, object, url_keys[i]);
        if (tb_json_is(value, TB_JSON_OBJECT))
            check_holder(review, value);
        else
            check_url(review, value);
    }
    for (size_t i = 0; i < TB_COUNT(data_keys); i++)
        check_data(review, tb_review_get(review, object, data_keys[i]));
}

/* Anthropic's images and documents. */
static void check_source(tb_review_t *review, const tb_json_t *source, bool is_of_media) {
    check_holder(review, source);
    const tb_json_t *type = tb_review_get(review, source, "type");
    const bool has_url = tb_review_get(review, source, "url") != NULL;
    if (is_of_media && type && !has_url &&
        !tb_str_is_one_of(tb_json_string(type), inline_source_types))
        refuse(review, source, "a source of this type");
}

/* Chat wraps a file or a sound in an object of its own. */
static void check_wrapped(tb_review_t *review, const tb_json_t *part) {
    static const char *const keys[] = {"file", "input_audio", "audio", "image", "video"};
    for (size_t i = 0; i < TB_COUNT(keys); i++) {
        const tb_json_t *inner = tb_review_get(review, part, keys[i]);
        if (!inner)
            continue;
        check_holder(review, inner);
        check_urls_and_data(review, inner);
        check_data(review, tb_review_get(review, inner, "data"));
        const tb_json_t *id = tb_review_get(review, inner, "id");
        if (is_given(id))
            refuse(review, id, "an id");
    }
}

static void check_gemini_part(tb_review_t *review, const tb_json_t *part) {
    const tb_json_t *file = tb_review_get(review, part, "fileData");
    if (file && !is_data_url(tb_review_get_string(review, file, "fileUri")))
        refuse(review, file, "URL or file id");
}

void tb_guard_content(tb_review_t *review, const tb_json_t *part) {
    if (tb_review_fields(review)->protocol == TB_PROTOCOL_GEMINI) {
        check_gemini_part(review, part);
        return;
    }
    tb_str_t type = tb_review_get_string(review, part, "type");
    const bool is_media = tb_str_is_one_of(type, media_types);
    if (is_media)
        check_url(review, tb_review_get(review, part, "url"));
    check_source(review, tb_review_get(review, part, "source"), is_media);
    check_urls_and_data(review, part);
    check_wrapped(review, part);
    /* Such a block only says which file the provider's sandbox once wrote. */
    if (!tb_str_take_end(&type, "code_execution_output"))
        check_ids(review, part);
}

static void check_container(tb_review_t *review, const tb_json_t *container) {
    if (tb_json_is(container, TB_JSON_STRING) || tb_review_get(review, container, "container_id"))
        tb_review_refuse(review, container, 403, "stored_state_not_allowed",
                         "a stored container is refused, since it may hold another agent's data; "
                         "let the provider make a new one");
    check_ids(review, container);
}

void tb_guard_provider_tool(tb_review_t *review, const tb_json_t *tool) {
    check_container(review, tb_review_get(review, tool, "container"));
    const tb_json_t *environment = tb_review_get(review, tool, "environment");
    if (tb_json_is(environment, TB_JSON_OBJECT))
        check_container(review, environment);
    tb_guard_content(review, tb_review_get(review, tool, "input_image_mask"));
}
