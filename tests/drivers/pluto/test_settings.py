"""What the Pluto drivers refuse before libiio sees it. The resolver and libiio are mocks here."""

import socket

import pytest

from irsctl_drivers.interfaces import SetupError
from irsctl_drivers.pluto.library import import_iio
from irsctl_drivers.pluto.receiver import PlutoReceiver
from irsctl_drivers.pluto.transmitter import PlutoTransmitter
from irsctl_drivers.pluto.uri import check_uri, resolve_uri


@pytest.fixture(autouse=True)
def resolver(mocker):
    return mocker.patch(
        "irsctl_drivers.pluto.uri.socket.getaddrinfo", side_effect=socket.gaierror("not known")
    )


@pytest.fixture(autouse=True)
def libiio(mocker):
    iio = mocker.Mock()
    mocker.patch("irsctl_drivers.pluto.radio.import_iio", return_value=(iio, mocker.Mock()))
    return iio


@pytest.mark.parametrize(
    "uri",
    [
        "",
        " ",
        "ip:",
        "ip: ",
        "ip::30431",
        "usb:",
        "pluto",
        "ip:a:0",
        "ip:a:70000",
        "ip:a\n",
        "ip:\0a",
        "ip:é",
    ],
)
def test_a_uri_that_names_no_device_is_refused(uri):
    with pytest.raises(ValueError, match="never searches"):
        check_uri(uri)


def test_a_name_that_does_not_resolve_never_reaches_libiio(libiio):
    with pytest.raises(SetupError, match="does not resolve"):
        PlutoReceiver(uri="ip:radio.invalid", frequency_hz=1e9).open()
    libiio.Context.assert_not_called()


def test_names_become_numbers_and_ipv4_is_preferred(resolver):
    six, four = (socket.AF_INET6, 1, 6, "", ("::1", 0, 0, 0)), (socket.AF_INET, 1, 6, "", ("127.0.0.1", 0))
    resolver.side_effect = [[six, four], [six]]
    assert resolve_uri("ip:radio.invalid:1234") == "ip:127.0.0.1:1234"
    assert resolve_uri("ip:[::1]:1234") == "ip:[::1]:1234"
    assert resolve_uri("usb:1.2.5") == "usb:1.2.5"


@pytest.mark.parametrize("error", [ImportError, OSError, AttributeError, TypeError])
def test_a_missing_or_mismatched_library_gives_the_cure(mocker, error):
    mocker.patch("irsctl_drivers.pluto.library.import_module", side_effect=error("iio_get_backends_count"))
    with pytest.raises(ImportError) as caught:
        import_iio()
    assert all(
        cure in str(caught.value) for cure in ("apt install libiio0", "Windows", "macOS", "pip install")
    )


@pytest.mark.parametrize(
    ("driver", "key", "value"),
    [
        (PlutoReceiver, "uri", "ip:"),
        (PlutoReceiver, "gain_db", 90),
        (PlutoReceiver, "offset_db", float("nan")),
        (PlutoReceiver, "samples", 10**9),
        (PlutoReceiver, "timeout_s", 0),
        (PlutoReceiver, "search_hz", 250),
        (PlutoReceiver, "channel", 2),
        (PlutoTransmitter, "gain_db", 3),
        (PlutoTransmitter, "antennas", 3),
    ],
)
def test_a_bad_setting_is_named(driver, key, value):
    with pytest.raises(ValueError, match=key):
        driver(**{"uri": "ip:127.0.0.1:1", "frequency_hz": 1e9} | {key: value})
