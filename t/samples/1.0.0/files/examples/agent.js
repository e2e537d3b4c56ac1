// An agent with one tool. It has no key and keeps no history: a turn carries only what is new.
const grpc = require("@grpc/grpc-js");
const { loadSync } = require("@grpc/proto-loader");

const CONVERSATION = "node-agent";
const MAX_ROUNDS = 10;
const MAX_RETRIES = 3;
const ADD = {
  name: "add",
  description: "Adds two numbers",
  parametersJson: JSON.stringify({
    type: "object",
    properties: { a: { type: "number" }, b: { type: "number" } },
    required: ["a", "b"],
  }),
};

const contract = loadSync(`${__dirname}/../proto/tightbeam/v1/tightbeam.proto`, {
  enums: String,
  defaults: true,
});
const controller = new (grpc.loadPackageDefinition(contract).tightbeam.v1.TightbeamController)(
  process.env.TIGHTBEAM_CONTROLLER_ADDR ?? "127.0.0.1:9090",
  grpc.credentials.createInsecure(),
);

const text = (words) => [{ text: { text: words } }];

// Prints the answer as it comes, and throws if the turn fails.
async function turn(request, retries = MAX_RETRIES) {
  let event;
  for await (event of controller.turn({ conversation: CONVERSATION, ...request })) {
    if (event.contentDelta) process.stdout.write(event.contentDelta.text);
  }
  const { complete, error } = event;
  if (complete) {
    if (complete.content.length > 0) console.log();
    return complete;
  }
  // After these two, Tightbeam has mended the history. It does not double the messages.
  if (retries > 0 && ["TOO_LONG", "THINKING"].includes(error.kind)) {
    return turn(request, retries - 1);
  }
  throw new Error(`error ${error.code}: ${error.message}`);
}

// A model's mistake goes back to it as an error result, so that it can try again.
function runTool(call) {
  const { a, b } = JSON.parse(call.inputJson);
  if (call.name === "add" && typeof a === "number" && typeof b === "number") {
    return { role: "tool", toolCallId: call.id, content: text(String(a + b)) };
  }
  const complaint = text("the only tool is add, with the numbers a and b");
  return { role: "tool", toolCallId: call.id, content: complaint, isError: true };
}

async function main(args) {
  if (args.length !== 1) throw new Error("usage: agent.js QUESTION");
  let request = {
    system: "Use the tool for every sum.",
    tools: [ADD],
    messages: [{ role: "user", content: text(args[0]) }],
  };
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const answer = await turn(request);
    if (answer.stopReason !== "TOOL_USE") return;
    // The conversation remembers its system prompt and tools.
    request = { messages: answer.toolCalls.map(runTool) };
  }
  await turn({ ...request, finish: true }); // Logs the last results, and calls no model.
  throw new Error(`stopped after ${MAX_ROUNDS} rounds of tool calls`);
}

main(process.argv.slice(2))
  .catch((failure) => {
    console.error(failure.message);
    process.exitCode = 1;
  })
  .finally(() => controller.close());
