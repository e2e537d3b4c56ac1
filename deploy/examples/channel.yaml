# This version's Channel Job speaks no chat platform: it says so in its log and exits.
apiVersion: tightbeam.dev/v1
kind: TightbeamChannel
metadata:
  name: discord-bot
spec:
  type: discord
  secretName: discord-bot-token
  targetModel: claude-sonnet
  allowFrom: ["123456789012345678"]
