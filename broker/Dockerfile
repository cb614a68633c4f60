# Debian's Mosquitto. The stack's set-up writes its configuration, passwords and access rules.
ARG BASE=debian:trixie-slim

FROM $BASE
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends mosquitto \
    && rm -rf /var/lib/apt/lists/*
USER 10001:10001
# Healthy while it answers an MQTT CONNECT. The answer is a refusal, as this one has no password.
HEALTHCHECK --interval=15s --timeout=10s CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/1883 \
    && printf '\\x10\\x0d\\0\\4MQTT\\4\\2\\0\\5\\0\\1h' >&3 && read -rN1 -u3 kind && [ \"$kind\" = ' ' ]"]
# Under SCHED_BATCH a message does not make it interrupt the agent that is sending.
CMD ["sh", "-c", "chrt --batch -p 0 $$; exec mosquitto -c /volumes/broker/mosquitto.conf"]
