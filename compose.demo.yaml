# A cart-pole, balanced for a minute at 50 Hz over UDP. Watch it at http://localhost:8050.
#
#   docker compose -f compose.yaml -f compose.demo.yaml up --build
#
# The nodes exit at the end of the run. The page stays up until Ctrl-C.

x-node: &node
  environment:
    LOSSYLOOP_REALTIME: "true"
    LOSSYLOOP_TRANSPORT: udp
    LOSSYLOOP_SET: "${LOSSYLOOP_SET:-run.steps=3000}"

secrets:
  scenario: {file: "${LOSSYLOOP_SCENARIO:-./scenario/examples/cart-pole.toml}"}

services:
  plant: *node
  controller: *node
  channel: *node
  actuator: *node

  watch:
    build: .
    user: "${LOSSYLOOP_USER:-1000:1000}"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    command: [watch, runs, --host, 0.0.0.0, --port, "8050"]
    stop_signal: SIGINT
    networks: [page]                   # which reaches no node
    ports: ["127.0.0.1:8050:8050"]     # the page has no password, so only this host may see it
    volumes: ["./runs:/srv/runs:ro"]

networks:
  page: {}
