# Rewrites a .proto file for protobuf-c. No rule changes the bytes on the wire.

# Short C names: Pb__TurnEvent.
s/^package .*;/package pb;/

# protobuf-c cuts a string at a NUL, but keeps bytes whole, with their length.
s/(^|[ {])string ([a-z_]+ =)/\1bytes \2/g

# It refuses proto3's "optional"; a oneof with one field has the same presence.
s/optional ([a-zA-Z0-9]+) ([a-z_]+) = ([0-9]+);/oneof has_\2 { \1 \2 = \3; }/
