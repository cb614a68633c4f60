import pytest

from hardware.bench import ModbusDevice


@pytest.fixture
def pins():
    """gpiozero's mock pins, by number. Each remembers its states."""
    gpiozero = pytest.importorskip("gpiozero")
    from gpiozero.pins.mock import MockFactory, MockPWMPin

    gpiozero.Device.pin_factory = factory = MockFactory(pin_class=MockPWMPin)
    yield factory.pin
    factory.reset()
    gpiozero.Device.pin_factory = None


@pytest.fixture
def modbus():
    with ModbusDevice().serving() as device:
        yield device
