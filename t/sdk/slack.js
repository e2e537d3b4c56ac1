// A bot on Slack's own clients. It answers each mention in its thread with what it heard, and
// prints a line of JSON for each post and failure. The settings come as one line of JSON on stdin,
// and the clients from NODE_PATH. It ends with stdin.
"use strict";

const { SocketModeClient } = require("@slack/socket-mode");
const { WebClient } = require("@slack/web-api");

const report = (facts) => console.log(JSON.stringify(facts));

async function run({ baseUrl, botToken, appToken }) {
    // A client that is given no address would use Slack's.
    if (new URL(baseUrl).hostname !== "127.0.0.1") throw new Error("baseUrl must be a local fake's");
    const options = { slackApiUrl: `${baseUrl}/`, retryConfig: { retries: 0 } };
    const web = new WebClient(botToken, { ...options, logLevel: "error" });
    const socket = new SocketModeClient({ appToken, clientOptions: options, logLevel: "error" });
    socket.on("message", ({ ack }) => ack());
    socket.on("app_mention", async ({ ack, event, retry_num }) => {
        await ack();
        if (event.bot_id) return;
        const { channel, ts, thread_ts = ts } = event;
        try {
            await web.reactions.add({ channel, timestamp: ts, name: "eyes" });
            const posted = await web.chat.postMessage({ channel, thread_ts, text: event.text });
            report({ retry: retry_num, posted: posted.ts });
        } catch (error) {
            report({ code: error.code, error: error.data?.error });
        }
    });
    const { user_id } = await web.auth.test();
    await socket.start();
    report({ user: user_id });
}

require("node:readline")
    .createInterface({ input: process.stdin })
    .once("line", (line) => run(JSON.parse(line)))
    .once("close", () => process.exit(0));
