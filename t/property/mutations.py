"""The repair rules, each with a change to its source that takes it out."""

from typing import NamedTuple

from .history import HEAVY_SEED


class Mutation(NamedTuple):
    path: str  # Under src.
    rule: str
    old: str  # Must be in the file exactly once.
    new: str
    first_seed: int = 0

    @property
    def id(self) -> str:
        return f"{self.path}:{self.rule}".replace(" ", "_")


_RULES = {
    "conversation/render.c": [
        ("no blank text", "!tb_utf8_blank(block->data)", "true"),
        ("no image from the assistant", "msg->role != TB_ASSISTANT && ", ""),
        ("no image that is none", "tb_image_inspect(block->data, &image)",
         "(tb_image_inspect(block->data, &image) || true)"),
        ("an image has the label of its bytes", "tb_str(image.media_type)", "block->media_type"),
        ("refused thinking stays out", "entry->number >= renderer->view->first_reasoning", "true"),
        ("thinking stays with its model", "entry->made_by == renderer->model", "true"),
        ("several agents are named", "renderer->has_several_agents", "false"),
        ("no blank system prompt", " && !tb_utf8_blank(prompt.system->system)", ""),
    ],
    "history/dialogue.c": [
        ("no empty message", '"[Empty message.]"', "NULL"),
        ("no empty answer", '"[No answer.]"', "NULL"),
        ("no empty result", '"[No output.]"', "NULL"),
        ("no result without its call", "add_stray_result(dialogue, msg);",
         "add_result(dialogue, msg, msg->call_id);"),
        ("a stray result is kept", "add_stray_result(dialogue, msg);", ";"),
        ("a result is sent once", "else if (!dialogue->placed[at])", "else"),
        ("a result serves one call", "!dialogue->placed[i] && ", ""),
        ("a result goes to its own call", " && tb_str_eq(msg->call_id, id)", ""),
        ("a missing result is made up", "    static const tb_message_t missing",
         "if (!result) return; static const tb_message_t missing"),
        ("a made-up result is final", " && !items[i - 1].ended_a_request", ""),
        ("a result counts only until the next answer", "            break;", ";"),
        ("no empty id", "!*unique.ptr || ", ""),
        ("no id twice", " || tb_map_get(&dialogue->call_ids, unique.ptr)", ""),
        ("the user speaks first", "if (dialogue->count == 0)\n", "if (false)"),
        ("the user speaks last", "if (item->ended_a_request)", "if (false)"),
    ],
    "turn/validate.c": [
        ("text is UTF-8", "tb_utf8_repair(pool, text)", "text"),
        ("a block is text or an image", "in->type == TB_BLOCK_UNKNOWN", "false"),
        ("no image from the assistant", "if (role == TB_ASSISTANT)", "if (false)"),
        ("no image that is none", "!tb_image_inspect(in->data, &image)",
         "!tb_image_inspect(in->data, &image) && false"),
        ("an image has the label of its bytes", "tb_str(image.media_type)", "in->media_type"),
        ("a call has an id", "in->id.len == 0 || ", ""),
        ("a call has a name", " || in->name.len == 0", ""),
        ("an input is an object", "!tb_json_object_text(pool, in->input, &out->input, err)",
         "!tb_json_object_text(pool, in->input, &out->input, err) && "
         "!(out->input = tb_pool_copy(pool, in->input)).ptr"),
        ("a role is known", "in->role == TB_ROLE_UNKNOWN", "false"),
        ("a result names its call", "in->call_id.len == 0", "false"),
        ("only the assistant calls", "in->call_count > 0", "false"),
        ("an agent sets no provider state", ".is_error = in->is_error",
         ".is_error = in->is_error, .provider_state = tb_pool_copy(pool, in->provider_state)"),
        ("a tool has a name", "if (in->name.len == 0)", "if (false)"),
        ("no tool twice", "tb_str_eq(other->name, out->name)", "false"),
        ("a schema is an object",
         "!tb_json_object_text(record->pool, in->parameters, &out->parameters, err)",
         "!tb_json_object_text(record->pool, in->parameters, &out->parameters, err) && "
         "!(out->parameters = tb_pool_copy(record->pool, in->parameters)).ptr"),
    ],
    "history/tool_name.c": [
        ("no empty name", "name.len > 0 && name.len <=", "name.len <="),
        ("no long name", "name.len <= rules.max", "true"),
        ("no odd name", 'tb_str_is_word(name, "_-")', "true"),
        ("a made name is short", "rules.max - bad_start - NAME_HASH_LEN - 1", "name.len"),
        ("a made name is plain", ": '_')", ": name.ptr[i])"),
        ("made names differ", "tb_sha256(name).hex", '"0"'),
    ],
    "provider/encode.c": [
        ("made ids differ", "tb_sha256(id).hex", '"0"'),
        ("a made name is mapped back", "!tb_str_eq(sent_name, tool->name)", "false"),
        ("thinking goes only to its model", "is_own ? state : NULL", "state"),
    ],
    "provider/schema.c": [
        ("the root is an object", 'tb_str_is(tb_json_get_string(root, "type"), "object")',
         "root != NULL"),
        ("the root has no combinator", "is_refused_at_root(member->key) ||", "false ||"),
    ],
    "provider/strict_form.c": [
        ("a short id has nine characters", "made.len != ID_LEN || ", ""),
        ("a result has its call's short id", "msg->call_id = open_calls++->id;", ""),
    ],
    "provider/anthropic_request.c": [
        ("no long name", ".max = 128", ".max = 256"),
        ("no odd id", 'tb_str_is_word(id, "_-")', "true"),
        ("no heavy image", "(10 * TB_MIB / 4 * 3)", "SIZE_MAX", HEAVY_SEED),
        ("no wide image", "IMAGE_SIDE_MAX 8000", "IMAGE_SIDE_MAX UINT32_MAX"),
        ("many images are small", "count > MANY_IMAGES", "false"),
        ("thinking is replayed", "if (follows_prefix && ", "if (false && "),
        ("thinking needs its prefix",
         'tb_str_is(tb_json_get_string(state, "prefix"), w->prefix.hex)', "state"),
        ("no thinking after a name", "added > 0 || ", "", 1800),
        ("no thinking after a blank text", " || tb_utf8_blank(part)", ""),
        ("no thinking after a repaired call", "changed |= !is_call_unchanged", "is_call_unchanged"),
        ("no blank text among thinking", "if (tb_utf8_blank(part))", "if (false)"),
        ("no message ends in thinking", "out->len = end; /*", "/*"),
        ("no thinking where it is off", "!w->is_disabled && ", ""),
        ("no budget for a loop without thinking", "omits_setting |= must_not_think(&w)",
         "omits_setting |= false"),
        ("no thinking in such a loop", " && !must_not_think(w)", ""),
        ("no thinking at its start either", " && !begins_plain_loop(w, start)", ""),
        ("no marks beside the model's own", '!tb_json_get(tr->extra, "cache_control")', "true"),
        ("a replay has all the text", "text.len == 0 && calls", "calls"),
    ],
    "provider/openai_request.c": [
        ("no long name", "NAME_MAX_LEN 64", "NAME_MAX_LEN 128"),
        ("no long id", "id.len <= ID_MAX_LEN", "true"),
        ("a tool's image goes to the user", " || block->type != TB_TEXT", ""),
        ("neighbouring answers are all kept",
         "for (size_t i = 0; i < count; i++) {\n        tb_buf_puts(&joined",
         "for (size_t i = count - 1; i < count; i++) { tb_buf_puts(&joined"),
        ("no empty message after results", "if (!last)", "if (false)"),
        ("reasoning is replayed", 'tb_json_get(state, "reasoning_content")', "NULL"),
        ("its details are replayed", 'tb_json_get(state, "reasoning_details")', "NULL"),
        ("signatures are replayed", 'tb_json_get(state, "extra_content")', "NULL"),
        ("DeepSeek gets reasoning", "!reasoning && w->is_deepseek", "false"),
        ("Mistral gets no user after a result", "w->has_mistral_rules && msgs->role == TB_TOOL",
         "false"),
        ("Gemini gets a signature", "!extras && w->is_gemini", "false"),
        ("Gemini gets no GIF", ".no_gif = w.is_gemini", ""),
        ("Gemini's names start with a letter", ".starts_with_letter = w.is_gemini", ""),
    ],
    "provider/responses_request.c": [
        ("no long name", ".max = 64", ".max = 128"),
    ],
    "provider/responses_input.c": [
        ("no long id", "id.len <= ID_MAX_LEN", "true"),
        ("reasoning is replayed", "if (items && replay(", "if (false && replay("),
        ("a result keeps its image", "w->is_strict || is_all_text(msg, 1)", "true"),
        ("a strict result's image goes to the user", " && is_all_text(msgs, count))\n", ")\n"),
        ("a PDF is sent", "else if (block->type == TB_PDF)", "else if (false)"),
        ("reasoning keeps its blank message", "part.len > 0 || id.len > 0", "part.len > 0"),
    ],
    "provider/responses_state.c": [
        ("no answer ends in reasoning", "out->len = end; /*", "/*"),
    ],
    "provider/gemini_request.c": [
        ("a name starts with a letter", ".starts_with_letter = true", ""),
        ("no long name", ".max = 64", ".max = 128"),
        ("no GIF", ".no_gif = true", ""),
        ("no empty text", "text.len == 0 && signature.len == 0", "false"),
        ("an id goes only to the model that gave it", "if (w->call_has_id[index])", "if (true)"),
        ("a first call is signed", "index == 0 && signature.len == 0", "false"),
        ("signatures are replayed", "tb_encode_own_state(w->tr, msg)", "NULL"),
        ("results have a turn to themselves", 'put_result(w, &msgs[i], i);',
         "put_result(w, &msgs[i], i), put_user_parts(w, &msgs[i]);"),
        ("no empty turn after results", "w->out->len == empty", "false"),
        ("neighbouring answers are merged", "put_answer(w, &msgs[i]);",
         '{ if (i) { tb_buf_puts(w->out, "]}"); open_content(w, "model"); } '
         "put_answer(w, &msgs[i]); }"),
    ],
}
MUTATIONS = [Mutation(path, *rule) for path, rules in _RULES.items() for rule in rules]
