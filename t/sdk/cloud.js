// Sends requests with a cloud's own SDK. Standard input has the client's name, its options and the
// requests. Each client is given a key and a local address, so it looks for no other credentials.
"use strict";

const { readFileSync } = require("node:fs");

const CLIENTS = {
  Anthropic: "@anthropic-ai/sdk",
  AnthropicBedrockMantle: "@anthropic-ai/bedrock-sdk",
  AnthropicFoundry: "@anthropic-ai/foundry-sdk",
  AzureOpenAI: "openai",
  OpenAI: "openai",
  GoogleGenAI: "@google/genai",
};

function geminiParameters({ model, contents, generationConfig, ...rest }) {
  return { model, contents, config: { ...generationConfig, ...rest } };
}

const METHODS = {
  messages: (client, body) => client.messages.create(body, { timeout: 60000 }),
  chat: (client, body) => client.chat.completions.create(body),
  responses: (client, body) => client.responses.create(body),
  embeddings: (client, body) => client.embeddings.create(body),
  generateContent: (client, body) => client.models.generateContent(geminiParameters(body)),
  streamGenerateContent: (client, body) =>
    client.models.generateContentStream(geminiParameters(body)),
  countTokens: (client, body) => client.models.countTokens(geminiParameters(body)),
};

async function main() {
  const { name, options, requests } = JSON.parse(readFileSync(0, "utf8"));
  const client = new (require(CLIENTS[name])[name])(options);
  for (const [method, body] of requests) {
    const answer = await METHODS[method](client, body);
    if (answer[Symbol.asyncIterator]) for await (const event of answer) void event;
  }
}

main();
