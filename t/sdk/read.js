// Has a vendor's own client ask a fake `count` times, and prints what it read of each answer, as a
// JSON list. The settings come as JSON on stdin, and the clients from NODE_PATH.
"use strict";

const { provider, baseUrl, apiKey, model, prompt, tool, count } = JSON.parse(
    require("node:fs").readFileSync(0, "utf8"),
);
// A client that is given no address would use its vendor's.
if (new URL(baseUrl).hostname !== "127.0.0.1") throw new Error("baseUrl must be a local fake's");

const MAX_TOKENS = 8192;
const { name, description, schema } = tool;
const messages = [{ role: "user", content: prompt }];

async function anthropic() {
    const { Anthropic } = require("@anthropic-ai/sdk");
    const client = new Anthropic({ baseURL: baseUrl, apiKey, maxRetries: 0 });
    const tools = [{ name, description, input_schema: schema }];
    const { content, stop_reason, usage } = await client.messages
        .stream({ model, max_tokens: MAX_TOKENS, messages, tools })
        .finalMessage();
    const ofType = (type) => content.filter((block) => block.type === type);
    const cached = usage.cache_read_input_tokens;
    return {
        text: ofType("text").map((block) => block.text).join(""),
        calls: ofType("tool_use").map((block) => [block.id, block.name, block.input]),
        signed: content.filter((block) => block.type.endsWith("thinking")),
        cut_short: stop_reason === "max_tokens",
        usage: [
            usage.input_tokens + usage.cache_creation_input_tokens + cached,
            usage.output_tokens,
            cached,
        ],
    };
}

async function openai() {
    const { OpenAI } = require("openai");
    const client = new OpenAI({ baseURL: baseUrl, apiKey, maxRetries: 0 });
    const { choices: [{ message, finish_reason }], usage } = await client.chat.completions
        .stream({
            model,
            max_completion_tokens: MAX_TOKENS,
            messages,
            tools: [{ type: "function", function: { name, description, parameters: schema } }],
            stream_options: { include_usage: true },
        })
        .finalChatCompletion();
    return {
        text: message.content ?? "",
        calls: (message.tool_calls ?? []).map((call) => [
            call.id,
            call.function.name,
            JSON.parse(call.function.arguments || "{}"),
        ]),
        signed: [],
        cut_short: finish_reason === "length",
        usage: [
            usage.prompt_tokens,
            usage.completion_tokens,
            usage.prompt_tokens_details.cached_tokens,
        ],
    };
}

async function responses() {
    const { OpenAI } = require("openai");
    const client = new OpenAI({ baseURL: baseUrl, apiKey, maxRetries: 0 });
    const tools = [{ type: "function", name, description, parameters: schema, strict: false }];
    const { output, incomplete_details, usage } = await client.responses
        .stream({ model, max_output_tokens: MAX_TOKENS, input: messages, tools, store: false })
        .finalResponse();
    const ofType = (type) => output.filter((item) => item.type === type);
    return {
        text: ofType("message").flatMap((item) => item.content).map((part) => part.text).join(""),
        calls: ofType("function_call").map((call) => [
            call.call_id,
            call.name,
            JSON.parse(call.arguments),
        ]),
        // The encrypted content differs from answer to answer.
        signed: ofType("reasoning").map((item) => [item.summary, item.encrypted_content.length]),
        cut_short: incomplete_details?.reason === "max_output_tokens",
        usage: [usage.input_tokens, usage.output_tokens, usage.input_tokens_details.cached_tokens],
    };
}

async function gemini() {
    const { GoogleGenAI } = require("@google/genai");
    const client = new GoogleGenAI({ apiKey, httpOptions: { baseUrl, apiVersion: "v1beta" } });
    const tools = [{ functionDeclarations: [{ name, description, parametersJsonSchema: schema }] }];
    const config = { maxOutputTokens: MAX_TOKENS, tools };
    const stream = await client.models.generateContentStream({ model, contents: prompt, config });
    const chunks = [];
    for await (const chunk of stream) chunks.push(chunk);
    const { candidates, usageMetadata: usage } = chunks.at(-1);
    return {
        text: chunks.map((chunk) => chunk.text ?? "").join(""),
        calls: chunks
            .flatMap((chunk) => chunk.functionCalls ?? [])
            .map((call) => [call.id, call.name, call.args ?? {}]),
        signed: chunks
            .flatMap((chunk) => chunk.candidates?.[0].content.parts ?? [])
            .filter((part) => part.thoughtSignature),
        cut_short: candidates[0].finishReason === "MAX_TOKENS",
        usage: [
            usage.promptTokenCount,
            usage.candidatesTokenCount + (usage.thoughtsTokenCount ?? 0),
            usage.cachedContentTokenCount ?? 0,
        ],
    };
}

async function main() {
    const ask = { anthropic, openai, responses, gemini }[provider];
    const answers = [];
    while (answers.length < count) answers.push(await ask());
    console.log(JSON.stringify(answers));
}

main();
