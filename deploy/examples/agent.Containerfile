# An agent's image: whatever its commands need, and the runtime. The binary is static, so any base
# that has sh will do. docs/sidecar.md has the command that builds it.

ARG DAEMON=tightbeam-daemon:1.0.0
ARG BASE=docker.io/library/debian:12-slim

FROM $DAEMON AS tightbeam

FROM $BASE
COPY --from=tightbeam /usr/bin/tightbeam /usr/bin/tightbeam
# The daemon's user, since the socket admits no other.
USER 65534:65534
ENTRYPOINT ["/usr/bin/tightbeam"]
