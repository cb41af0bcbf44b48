"""What `--on` means for each sort of bundle."""

import pytest

import onbeat
from onbeat.validation.devices.place import Place, PlaceKind, find_place
from tests.support import dense_model


@pytest.fixture(scope="module")
def manifests(tmp_path_factory):
    folder = tmp_path_factory.mktemp("places")
    builds = {"host": ("host", "c"), "board": ("stm32f407", "c"), "graph": ("host", "onnx")}
    return {
        name: onbeat.build(dense_model(), target, folder / name, runtime=runtime).manifest
        for name, (target, runtime) in builds.items()
    }


@pytest.mark.parametrize(
    ("bundle", "on", "expected"),
    [
        ("host", None, Place(PlaceKind.HOST, is_default=True)),
        ("board", None, Place(PlaceKind.EMULATOR, is_default=True)),
        ("board", "emulator", Place(PlaceKind.EMULATOR)),
        ("board", "serial:/dev/ttyACM0@9600", Place(PlaceKind.SERIAL, "/dev/ttyACM0@9600")),
        ("host", "ssh:pi@localhost:2222", Place(PlaceKind.SSH, "pi@localhost:2222")),
    ],
)
def test_a_place_has_a_kind_and_an_address(manifests, bundle, on, expected):
    assert find_place(manifests[bundle], on) == expected


@pytest.mark.parametrize(
    ("bundle", "on", "remedy"),
    [
        ("board", "ssh:localhost", "Use --on emulator or serial:PORT."),
        ("graph", "emulator", "Use --on host."),
        ("host", "ssh", "Use host, emulator, serial:PORT or ssh:HOST."),
        ("host", "host:1", "Use host, emulator, serial:PORT or ssh:HOST."),
    ],
)
def test_a_wrong_place_is_refused_with_the_right_ones(manifests, bundle, on, remedy):
    with pytest.raises(onbeat.InputError) as refused:
        find_place(manifests[bundle], on)
    assert refused.value.remedy == remedy
