# One bus's agent: Python, paho-mqtt, pydantic, msgspec and uvloop. Build it from the folder above.
ARG BASE=debian:trixie-slim

# These two stages are the same in plant/Dockerfile, so the images share them.
FROM $BASE AS python
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS pip
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-pip python3-packaging \
    && rm -rf /var/lib/apt/lists/*

# A user's own law may ask for "numpy|scipy".
FROM pip AS requirements
ARG LIBRARIES=pydantic
COPY pyproject.toml /
RUN python3 -c 'import tomllib; from packaging.requirements import Requirement; \
    project = tomllib.load(open("/pyproject.toml", "rb"))["project"]; \
    wanted = project["dependencies"] + ["uvloop>=0.21; platform_machine != \"armv7l\""]; \
    print(*map(Requirement, wanted), sep="\n")' \
    | sort | grep -E "^(msgspec|paho-mqtt|pydantic|uvloop|$LIBRARIES)" >/requirements.txt

FROM pip AS packages
COPY --from=requirements /requirements.txt /
RUN pip install --no-cache-dir --only-binary :all: --target /opt/gridflock -r /requirements.txt
COPY broker/gridflock_broker /opt/gridflock/gridflock_broker
COPY agent/gridflock_agent /opt/gridflock/gridflock_agent
RUN python3 -m compileall -q /opt/gridflock && chmod -R a+rX /opt/gridflock

FROM python
COPY --from=packages /opt/gridflock /opt/gridflock
ENV PYTHONPATH=/opt/gridflock
USER 10001:10001
# Healthy while connected to the broker. Rare and free of Python, as a grid has many of these.
HEALTHCHECK --interval=30s --timeout=20s --retries=2 --start-period=3m \
    CMD find /tmp/heartbeat -mmin -0.25 | grep -q .
# Under SCHED_BATCH a process that a message wakes waits its turn, and so finds several at once.
CMD ["sh", "-c", "chrt --batch -p 0 $$; exec python3 -m gridflock_agent --heartbeat /tmp/heartbeat /access/*.json"]
