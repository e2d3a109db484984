# `docker compose up` runs the paper's example and leaves its folder in ./runs.
# docs/guides/real-networks.md shows how to run your own scenario, and the demo in compose.demo.yaml.

# The volumes keep each node's key, which only its first user can read. After a change of
# LOSSYLOOP_USER, run `docker compose down --volumes`.

x-node: &node
  build: .
  user: "${LOSSYLOOP_USER:-1000:1000}"   # must be able to write ./runs
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  secrets: [{source: scenario, target: /srv/scenario.toml}]

x-environment: &environment
  LOSSYLOOP_BIND: tcp://0.0.0.0:5700
  LOSSYLOOP_KEYS: /srv/keys        # public keys, shared
  LOSSYLOOP_OWN_KEY: /srv/secret   # the private key, made on the first start
  LOSSYLOOP_SET: "${LOSSYLOOP_SET:-}"
  LOSSYLOOP_REALTIME: "${LOSSYLOOP_REALTIME:-false}"
  LOSSYLOOP_TRANSPORT: "${LOSSYLOOP_TRANSPORT:-tcp}"

# It is no secret. But as a volume, a bare file name would be taken for the name of a volume.
secrets:
  scenario: {file: "${LOSSYLOOP_SCENARIO:-./scenario/examples/paper.toml}"}

services:
  plant:
    <<: *node
    command: [node, plant, scenario.toml]
    environment:
      <<: *environment
      LOSSYLOOP_CONNECT: tcp://controller:5700
    networks: [actuator-plant, plant-controller]
    volumes: ["public-keys:/srv/keys", "plant-key:/srv/secret", "./runs:/srv/runs"]

  controller:
    <<: *node
    command: [node, controller, scenario.toml]
    environment:
      <<: *environment
      LOSSYLOOP_CONNECT: tcp://channel:5700
    networks: [plant-controller, controller-channel]
    volumes: ["public-keys:/srv/keys", "controller-key:/srv/secret"]

  channel:
    <<: *node
    command: [node, channel, scenario.toml]
    environment:
      <<: *environment
      LOSSYLOOP_CONNECT: tcp://actuator:5700
    networks: [controller-channel, channel-actuator]
    volumes: ["public-keys:/srv/keys", "channel-key:/srv/secret"]

  actuator:
    <<: *node
    command: [node, actuator, scenario.toml]
    environment:
      <<: *environment
      LOSSYLOOP_CONNECT: tcp://plant:5700
    networks: [channel-actuator, actuator-plant]
    volumes: ["public-keys:/srv/keys", "actuator-key:/srv/secret"]

networks:
  plant-controller: {internal: true}
  controller-channel: {internal: true}
  channel-actuator: {internal: true}
  actuator-plant: {internal: true}

volumes:
  public-keys:
  plant-key:
  controller-key:
  channel-key:
  actuator-key:
