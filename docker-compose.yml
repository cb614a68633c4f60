# A virtual grid: a broker, the plant, the agents and a dashboard. Written by `gridflock compose`.
#
#   docker compose up      then open http://localhost:8050
#   docker compose down    the results stay in runs/compose/
#
# GRIDFLOCK_PORT moves the dashboard, and GRIDFLOCK_BASE replaces the base image.

x-build: &build
  context: .
  args: {BASE: "${GRIDFLOCK_BASE:-debian:trixie-slim}"}

x-service: &service
  labels: &labels {gridflock.scenario: "paper-step"}
  pull_policy: never
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:size=64m"]
  ulimits: {nofile: {soft: 3256, hard: 3256}} # One for each connection.
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 1m, max-file: "2"}}

x-gridflock: &gridflock
  <<: *service
  image: ${COMPOSE_PROJECT_NAME:-gridflock}-plant
  mem_limit: 1g

x-agent: &agent
  <<: *service
  image: ${COMPOSE_PROJECT_NAME:-gridflock}-agent
  mem_limit: 128m
  networks: [grid]
  depends_on: [broker]

services:
  # Gives each service its own credentials, then exits. It alone is root, and it has no network.
  setup:
    <<: *gridflock
    build: {<<: *build, dockerfile: plant/Dockerfile}
    command: [python, -m, gridflock.compose, setup, paper-step]
    user: root
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    restart: "no"
    volumes: [
      ".:/project:ro", "./runs:/runs:z", "keyring:/keyring", "broker:/volumes/broker",
      "plant:/volumes/plant", "dashboard:/volumes/dashboard", "bus-1:/volumes/bus-1",
      "bus-2:/volumes/bus-2", "bus-3:/volumes/bus-3", "bus-4:/volumes/bus-4",
      "bus-5:/volumes/bus-5", "bus-6:/volumes/bus-6", "bus-7:/volumes/bus-7",
      "bus-8:/volumes/bus-8", "bus-9:/volumes/bus-9", "bus-10:/volumes/bus-10",
      "bus-11:/volumes/bus-11", "bus-12:/volumes/bus-12", "bus-13:/volumes/bus-13",
      "bus-14:/volumes/bus-14", "bus-15:/volumes/bus-15", "bus-16:/volumes/bus-16",
      "bus-17:/volumes/bus-17", "bus-18:/volumes/bus-18", "bus-19:/volumes/bus-19",
      "bus-20:/volumes/bus-20", "bus-21:/volumes/bus-21", "bus-22:/volumes/bus-22",
      "bus-23:/volumes/bus-23", "bus-24:/volumes/bus-24", "bus-25:/volumes/bus-25",
      "bus-26:/volumes/bus-26", "bus-27:/volumes/bus-27", "bus-28:/volumes/bus-28",
      "bus-29:/volumes/bus-29", "bus-30:/volumes/bus-30", "bus-31:/volumes/bus-31",
      "bus-32:/volumes/bus-32", "bus-33:/volumes/bus-33", "bus-34:/volumes/bus-34",
      "bus-35:/volumes/bus-35", "bus-36:/volumes/bus-36", "bus-37:/volumes/bus-37",
      "bus-38:/volumes/bus-38", "bus-39:/volumes/bus-39",
    ]

  broker:
    <<: *service
    image: ${COMPOSE_PROJECT_NAME:-gridflock}-broker
    build: {<<: *build, dockerfile: broker/Dockerfile}
    mem_limit: 512m
    cpu_shares: 65536 # Every message passes here, so on a busy host it must not fall behind.
    networks: [grid, operator]
    ports: ["127.0.0.1::1883"]
    volumes: ["broker:/volumes/broker:ro"]
    depends_on: {setup: {condition: service_completed_successfully}}

  plant:
    <<: *gridflock
    command: [python, -m, gridflock.compose, plant, paper-step]
    environment: {GRIDFLOCK_ACCESS: /access/operator.json, GRIDFLOCK_PORT: "${GRIDFLOCK_PORT:-8050}"}
    networks: [grid]
    volumes: ["plant:/access:ro", "./runs/compose:/results:z"]
    healthcheck: # It has ticked in the last 15 s.
      test: find /tmp/heartbeat -mmin -0.25 | grep -q .
      <<: &often {interval: 10s, timeout: 10s, start_period: 6m}
    stop_grace_period: 1m
    # So it starts last, and saves its results before the agents stop.
    depends_on: [
      broker, bus-1, bus-2, bus-3, bus-4, bus-5, bus-6, bus-7, bus-8, bus-9, bus-10, bus-11, bus-12,
      bus-13, bus-14, bus-15, bus-16, bus-17, bus-18, bus-19, bus-20, bus-21, bus-22, bus-23,
      bus-24, bus-25, bus-26, bus-27, bus-28, bus-29, bus-30, bus-31, bus-32, bus-33, bus-34,
      bus-35, bus-36, bus-37, bus-38, bus-39,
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
  bus-1: {<<: *agent, volumes: ["bus-1:/access:ro"], healthcheck: {interval: 30s}, build: {<<: *build, dockerfile: agent/Dockerfile}}
  bus-2: {<<: *agent, volumes: ["bus-2:/access:ro"], healthcheck: {interval: 31s}}
  bus-3: {<<: *agent, volumes: ["bus-3:/access:ro"], healthcheck: {interval: 32s}}
  bus-4: {<<: *agent, volumes: ["bus-4:/access:ro"], healthcheck: {interval: 33s}}
  bus-5: {<<: *agent, volumes: ["bus-5:/access:ro"], healthcheck: {interval: 34s}}
  bus-6: {<<: *agent, volumes: ["bus-6:/access:ro"], healthcheck: {interval: 35s}}
  bus-7: {<<: *agent, volumes: ["bus-7:/access:ro"], healthcheck: {interval: 36s}}
  bus-8: {<<: *agent, volumes: ["bus-8:/access:ro"], healthcheck: {interval: 37s}}
  bus-9: {<<: *agent, volumes: ["bus-9:/access:ro"], healthcheck: {interval: 38s}}
  bus-10: {<<: *agent, volumes: ["bus-10:/access:ro"], healthcheck: {interval: 39s}}
  bus-11: {<<: *agent, volumes: ["bus-11:/access:ro"], healthcheck: {interval: 40s}}
  bus-12: {<<: *agent, volumes: ["bus-12:/access:ro"], healthcheck: {interval: 41s}}
  bus-13: {<<: *agent, volumes: ["bus-13:/access:ro"], healthcheck: {interval: 42s}}
  bus-14: {<<: *agent, volumes: ["bus-14:/access:ro"], healthcheck: {interval: 43s}}
  bus-15: {<<: *agent, volumes: ["bus-15:/access:ro"], healthcheck: {interval: 44s}}
  bus-16: {<<: *agent, volumes: ["bus-16:/access:ro"], healthcheck: {interval: 45s}}
  bus-17: {<<: *agent, volumes: ["bus-17:/access:ro"], healthcheck: {interval: 46s}}
  bus-18: {<<: *agent, volumes: ["bus-18:/access:ro"], healthcheck: {interval: 47s}}
  bus-19: {<<: *agent, volumes: ["bus-19:/access:ro"], healthcheck: {interval: 48s}}
  bus-20: {<<: *agent, volumes: ["bus-20:/access:ro"], healthcheck: {interval: 49s}}
  bus-21: {<<: *agent, volumes: ["bus-21:/access:ro"], healthcheck: {interval: 50s}}
  bus-22: {<<: *agent, volumes: ["bus-22:/access:ro"], healthcheck: {interval: 51s}}
  bus-23: {<<: *agent, volumes: ["bus-23:/access:ro"], healthcheck: {interval: 52s}}
  bus-24: {<<: *agent, volumes: ["bus-24:/access:ro"], healthcheck: {interval: 53s}}
  bus-25: {<<: *agent, volumes: ["bus-25:/access:ro"], healthcheck: {interval: 54s}}
  bus-26: {<<: *agent, volumes: ["bus-26:/access:ro"], healthcheck: {interval: 55s}}
  bus-27: {<<: *agent, volumes: ["bus-27:/access:ro"], healthcheck: {interval: 56s}}
  bus-28: {<<: *agent, volumes: ["bus-28:/access:ro"], healthcheck: {interval: 57s}}
  bus-29: {<<: *agent, volumes: ["bus-29:/access:ro"], healthcheck: {interval: 58s}}
  bus-30: {<<: *agent, volumes: ["bus-30:/access:ro"], healthcheck: {interval: 59s}}
  bus-31: {<<: *agent, volumes: ["bus-31:/access:ro"], healthcheck: {interval: 60s}}
  bus-32: {<<: *agent, volumes: ["bus-32:/access:ro"], healthcheck: {interval: 61s}}
  bus-33: {<<: *agent, volumes: ["bus-33:/access:ro"], healthcheck: {interval: 62s}}
  bus-34: {<<: *agent, volumes: ["bus-34:/access:ro"], healthcheck: {interval: 63s}}
  bus-35: {<<: *agent, volumes: ["bus-35:/access:ro"], healthcheck: {interval: 64s}}
  bus-36: {<<: *agent, volumes: ["bus-36:/access:ro"], healthcheck: {interval: 65s}}
  bus-37: {<<: *agent, volumes: ["bus-37:/access:ro"], healthcheck: {interval: 66s}}
  bus-38: {<<: *agent, volumes: ["bus-38:/access:ro"], healthcheck: {interval: 67s}}
  bus-39: {<<: *agent, volumes: ["bus-39:/access:ro"], healthcheck: {interval: 68s}}

networks:
  grid: {internal: true}
  operator: {}

volumes: {
  keyring: {}, broker: {}, plant: {}, dashboard: {}, bus-1: {}, bus-2: {}, bus-3: {}, bus-4: {},
  bus-5: {}, bus-6: {}, bus-7: {}, bus-8: {}, bus-9: {}, bus-10: {}, bus-11: {}, bus-12: {},
  bus-13: {}, bus-14: {}, bus-15: {}, bus-16: {}, bus-17: {}, bus-18: {}, bus-19: {}, bus-20: {},
  bus-21: {}, bus-22: {}, bus-23: {}, bus-24: {}, bus-25: {}, bus-26: {}, bus-27: {}, bus-28: {},
  bus-29: {}, bus-30: {}, bus-31: {}, bus-32: {}, bus-33: {}, bus-34: {}, bus-35: {}, bus-36: {},
  bus-37: {}, bus-38: {}, bus-39: {},
}
