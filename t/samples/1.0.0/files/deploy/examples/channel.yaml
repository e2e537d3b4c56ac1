# The Secret has the key bot-token; see docs/discord.md.
apiVersion: tightbeam.dev/v1
kind: TightbeamChannel
metadata:
  name: discord-bot
spec:
  type: discord
  secretName: discord-bot-token
  targetModel: claude-sonnet
  allowFrom: ["123456789012345678"]
