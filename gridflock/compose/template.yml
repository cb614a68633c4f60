# A virtual grid: a broker, the plant, the agents and a dashboard. Written by `gridflock compose`.
#
#   docker compose up      then open http://localhost:8050
#   docker compose down    the results stay in runs/compose/
#
# GRIDFLOCK_PORT moves the dashboard, and GRIDFLOCK_BASE replaces the base image.

x-build: &build
  context: .
  args: {BASE: "${GRIDFLOCK_BASE:-debian:trixie-slim}"@extra}

x-service: &service
  labels: &labels {gridflock.scenario: @identity}
  pull_policy: never
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:size=64m"]
  ulimits: {nofile: {soft: @open_files, hard: @open_files}} # One for each connection.
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 1m, max-file: "2"}}

x-gridflock: &gridflock
  <<: *service
  image: ${COMPOSE_PROJECT_NAME:-gridflock}-plant
  mem_limit: @plant_memory

x-agent: &agent
  <<: *service
  image: ${COMPOSE_PROJECT_NAME:-gridflock}-agent
  mem_limit: @agent_memory@agent_law
  networks: [grid]
  depends_on: [broker]

services:
  # Gives each service its own credentials, then exits. It alone is root, and it has no network.
  setup:
    <<: *gridflock
    build: {<<: *build, dockerfile: plant/Dockerfile}
    command: [python, -m, gridflock.compose, setup, @scenario@setup_options]
    user: root
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    restart: "no"
    volumes: [
@setup_volumes
    ]

  broker:
    <<: *service
    image: ${COMPOSE_PROJECT_NAME:-gridflock}-broker
    build: {<<: *build, dockerfile: broker/Dockerfile}
    mem_limit: 512m
    cpu_shares: 65536 # Every message passes here, so on a busy host it must not fall behind.
    networks: [grid, operator]
    ports: ["127.0.0.1::1883"@lab_port]
    volumes: ["broker:/volumes/broker:ro"]
    depends_on: {setup: {condition: service_completed_successfully}}

  plant:
    <<: *gridflock
    command: [python, -m, gridflock.compose, plant, @scenario@plant_options]
    environment: {GRIDFLOCK_ACCESS: /access/operator.json, GRIDFLOCK_PORT: "${GRIDFLOCK_PORT:-8050}"}
    networks: [grid]
    volumes: ["plant:/access:ro", "./runs/compose:/results:z"@scenario_volume]
    healthcheck: # It has ticked in the last 15 s.
      test: find /tmp/heartbeat -mmin -0.25 | grep -q .
      <<: &often {interval: 10s, timeout: 10s, start_period: 6m}
    stop_grace_period: 1m
    # So it starts last, and saves its results before the agents stop.
    depends_on: [
@plant_needs
    ]

  dashboard:
    <<: *gridflock
    command: >-
      python -m gridflock.dashboard --access /access/operator.json --results /results
      --host 0.0.0.0 --port 8050 --published-on-loopback
    networks: [operator]
    ports: ["127.0.0.1:${GRIDFLOCK_PORT:-8050}:8050"]
    volumes: ["dashboard:/access:ro", "./runs/compose:/results:ro,z"]
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/8050 && printf 'GET /health HTTP/1.0\r\n\r\n' >&3 && grep -q '^HTTP.* 200' <&3
      <<: *often
    depends_on: [broker]

  # The first builds the image for them all. A health check takes Docker a tenth of a second, so
  # their intervals differ: all at once, they would make ticks late.
@agents

networks:
  grid: {internal: true}
  operator: {}

volumes: {
@volumes
}
