// Logs in with discord.js and echoes each person's message, until one says "stop".
// Reads {api, token} from standard input.
"use strict";

const { Client, Events, GatewayIntentBits, Partials } = require("discord.js");

const { api, token } = JSON.parse(require("fs").readFileSync(0, "utf8"));
const { Guilds, GuildMessages, DirectMessages } = GatewayIntentBits;
const client = new Client({
  intents: [Guilds, GuildMessages, DirectMessages],
  partials: [Partials.Channel],
  rest: { api },
});

client.on(Events.MessageCreate, async (message) => {
  if (message.author.bot) return;
  if (message.content === "stop") {
    const history = await message.channel.messages.fetch({ limit: 2 });
    console.log(JSON.stringify(history.map((each) => each.content)));
    await client.destroy();
    process.exit(0);
  }
  await message.channel.sendTyping();
  await message.reply(`echo: ${message.content}`);
});
client.login(token);
