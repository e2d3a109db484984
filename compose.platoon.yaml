# The platoon, with a container for each truck's actuator. Its folder appears in ./runs.
#
#   docker compose -f compose.platoon.yaml up --build
#
# The variables are those of compose.yaml.

x-node: &node
  build: .
  user: "${LOSSYLOOP_USER:-1000:1000}"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  secrets: [{source: scenario, target: /srv/scenario.toml}]

x-environment: &environment
  LOSSYLOOP_BIND: tcp://0.0.0.0:5700
  LOSSYLOOP_KEYS: /srv/keys
  LOSSYLOOP_OWN_KEY: /srv/secret
  LOSSYLOOP_SET: "${LOSSYLOOP_SET:-}"
  LOSSYLOOP_REALTIME: "${LOSSYLOOP_REALTIME:-false}"
  LOSSYLOOP_TRANSPORT: "${LOSSYLOOP_TRANSPORT:-tcp}"

secrets:
  scenario: {file: "${LOSSYLOOP_SCENARIO:-./scenario/examples/platoon.toml}"}

services:
  plant:
    <<: *node
    command: [node, plant, scenario.toml]
    environment:
      <<: *environment
      LOSSYLOOP_BIND: truck1=tcp://0.0.0.0:5701 truck2=tcp://0.0.0.0:5702 truck3=tcp://0.0.0.0:5703
      LOSSYLOOP_CONNECT: tcp://controller:5700
    networks: [truck1-plant, truck2-plant, truck3-plant, plant-controller]
    volumes: ["public-keys:/srv/keys", "plant-key:/srv/secret", "./runs:/srv/runs"]

  controller:
    <<: *node
    command: [node, controller, scenario.toml]
    environment: {<<: *environment, LOSSYLOOP_CONNECT: "tcp://channel:5700"}
    networks: [plant-controller, controller-channel]
    volumes: ["public-keys:/srv/keys", "controller-key:/srv/secret"]

  channel:
    <<: *node
    command: [node, channel, scenario.toml]
    environment:
      <<: *environment
      LOSSYLOOP_CONNECT: truck1=tcp://truck1:5700 truck2=tcp://truck2:5700 truck3=tcp://truck3:5700
    networks: [controller-channel, channel-truck1, channel-truck2, channel-truck3]
    volumes: ["public-keys:/srv/keys", "channel-key:/srv/secret"]

  truck1:
    <<: *node
    command: [node, actuator, scenario.toml, --name, truck1]
    environment: {<<: *environment, LOSSYLOOP_CONNECT: "tcp://plant:5701"}
    networks: [channel-truck1, truck1-plant]
    volumes: ["public-keys:/srv/keys", "truck1-key:/srv/secret"]

  truck2:
    <<: *node
    command: [node, actuator, scenario.toml, --name, truck2]
    environment: {<<: *environment, LOSSYLOOP_CONNECT: "tcp://plant:5702"}
    networks: [channel-truck2, truck2-plant]
    volumes: ["public-keys:/srv/keys", "truck2-key:/srv/secret"]

  truck3:
    <<: *node
    command: [node, actuator, scenario.toml, --name, truck3]
    environment: {<<: *environment, LOSSYLOOP_CONNECT: "tcp://plant:5703"}
    networks: [channel-truck3, truck3-plant]
    volumes: ["public-keys:/srv/keys", "truck3-key:/srv/secret"]

networks:
  plant-controller: {internal: true}
  controller-channel: {internal: true}
  channel-truck1: {internal: true}
  channel-truck2: {internal: true}
  channel-truck3: {internal: true}
  truck1-plant: {internal: true}
  truck2-plant: {internal: true}
  truck3-plant: {internal: true}

volumes:
  public-keys:
  plant-key:
  controller-key:
  channel-key:
  truck1-key:
  truck2-key:
  truck3-key:
