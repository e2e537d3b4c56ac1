# An agent and its daemon in two containers, which share only the socket's directory.
# docs/sidecar.md shows how to build the images, and to make the directories and the file .env.
name: agent

x-container: &container
  # The socket admits only the daemon's user. It is you, so that your files need no other owner.
  user: "${AGENT_UID:?put it in .env}:${AGENT_GID:?put it in .env}"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  daemon:
    <<: *container
    image: tightbeam-daemon:1.0.0
    # Docker's default of 10 s would cut a long answer short.
    stop_grace_period: 130s
    volumes:
      - ./llm:/run/secrets/llm:ro
      - ./history:/var/log/tightbeam
      - socket:/run/tightbeam

  runtime:
    <<: *container
    image: tightbeam-agent:1.0.0
    command: [--tools, "bash,read_file,write_file,list_directory"]
    depends_on: [daemon]
    working_dir: /workspace
    environment:
      HOME: /workspace
    tmpfs: [/tmp]
    volumes:
      # Read-only, the agent can connect to the socket but cannot replace it.
      - socket:/run/tightbeam:ro
      - ./prompt:/etc/agent:ro
      - ./workspace:/workspace

volumes:
  # An ordinary volume would belong to root.
  socket:
    driver_opts:
      type: tmpfs
      device: tmpfs
      o: "size=1m,mode=0700,uid=${AGENT_UID},gid=${AGENT_GID}"
