"""What a model is sent in place of a message."""

REMOVED_NOTE = "[A message was removed here, because the provider refused its content.]"
TOO_LONG_NOTE = "[A message was left out here, because it was too long.]"
