import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock_broker.framing import Framer, pack_publish, unpack_publish
from gridflock_broker.messages import (
    Command,
    Exchange,
    Malformed,
    Measurement,
    Setup,
    Status,
    WrongVersion,
)

VALUES = st.floats(-1e12, 1e12)
GOOD = {"v": 1, "run": "r", "tick": 7, "hears": True, "mu": -0.5, "psi": 0.25}


def test_an_exchange_is_the_documented_json():
    exchange = Exchange(run="r", tick=7, hears=True, mu=-0.5, psi=0.25)
    assert json.loads(exchange.encode()) == GOOD


@given(VALUES, st.lists(VALUES, max_size=5), st.integers(0, 2**53 - 1))
def test_numbers_cross_the_wire_exactly(omega, flows, tick):
    sent = Measurement(
        run="r", tick=tick, revision=0, omega_rad_s=omega, flows_pu=tuple(flows), load_pu=0
    )
    assert Measurement.decode(sent.encode()) == sent


@pytest.mark.parametrize(
    "change",
    [
        *({"mu": bad} for bad in (float("nan"), float("inf"), 1e13, "1", None, True, [1])),
        *({"tick": bad} for bad in (-1, 1.5, "7", 2**63)),
        {"run": "a/b"},
        {"hears": 1},
        {"load_pu": 0},
    ],
    ids=str,
)
def test_a_bad_field_is_malformed(change):
    with pytest.raises(Malformed, match=next(iter(change))):
        Exchange.decode(json.dumps(GOOD | change).encode())


@pytest.mark.parametrize("key", GOOD)
def test_every_field_of_an_exchange_is_needed(key):
    with pytest.raises(Malformed, match=key):
        Exchange.decode(json.dumps({k: v for k, v in GOOD.items() if k != key}).encode())


def test_another_version_is_named_whatever_else_has_changed():
    with pytest.raises(WrongVersion, match=r"version 2.*version 1"):
        Command.decode(b'{"v": 2, "kw": 5}')


def test_a_field_from_a_later_release_is_passed_over():
    assert Status.decode(b'{"v": 1, "instance": "a", "colour": "red"}') == Status(instance="a")


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from([*GOOD, "links"]), inner),
    max_leaves=8,
)


@given(st.binary() | JSON.map(lambda value: json.dumps(value).encode()))
def test_rubbish_is_malformed_and_nothing_worse(payload):
    for kind in (Setup, Measurement, Status):
        with pytest.raises(Malformed):
            kind.decode(payload)


def test_a_packet_is_laid_out_as_the_standard_says():
    # MQTT 3.1.1, 2.2.3: a remaining length of 321 is 193, then 2.
    assert pack_publish("a/b", b"x" * 316)[:8] == b"\x30\xc1\x02\x00\x03a/b"


@given(
    st.lists(st.tuples(st.text(min_size=1), st.sampled_from([0, 1, 120, 127, 16400])), max_size=5),
    st.lists(st.integers(1, 200), min_size=1),
)
def test_packets_survive_any_cutting_of_the_stream(sizes, cuts):
    messages = [(topic, bytes([size % 251]) * size) for topic, size in sizes]
    stream, framer, bodies = b"".join(pack_publish(*m) for m in messages), Framer(), []
    for cut in [*cuts, len(stream)]:
        bodies += [body for _, body in framer.packets(stream[:cut])]
        stream = stream[cut:]
    assert list(map(unpack_publish, bodies)) == messages


def test_an_oversized_packet_is_skipped():
    stream, framer = pack_publish("big", bytes(3_000_000)) + pack_publish("next", b"1"), Framer()
    chunks = (stream[at : at + 65536] for at in range(0, len(stream), 65536))
    bodies = [body for chunk in chunks for _, body in framer.packets(chunk)]
    assert list(map(unpack_publish, bodies)) == [("next", b"1")]
