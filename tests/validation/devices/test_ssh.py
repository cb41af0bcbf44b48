"""--on ssh:HOST against a real sshd on loopback."""

import json
import shutil
import socket

import pytest

import onbeat
from onbeat.profiles import host_cpu
from onbeat.validation.devices import shell
from tests.support import EXAMPLES, causal_model, command, refusal, tool


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return onbeat.build(causal_model(), "host", tmp_path_factory.mktemp("ssh"), stream=True)


def test_the_tcn_passes_and_is_timed_on_a_host_with_no_python_or_compiler(build, board, tmp_path):
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in ("sh", "mktemp", "uname", "head", "chmod", "rm"):
        (tools / name).symlink_to(shutil.which(name))
    board.login(f'echo Welcome; PATH={tools}; eval "$SSH_ORIGINAL_COMMAND"')
    bundle = build(EXAMPLES["knee_tcn"])
    path = tmp_path / "report.json"
    assert onbeat.verify(bundle, on=board.place).outputs == onbeat.verify(bundle).outputs
    command("profile", bundle.path, "--on", board.place, "--ticks=20", "--budget=60s", "--json", path)
    report = json.loads(path.read_text())
    assert (report["kind"], report["paced"]["ticks"]) == ("measured", 20)
    assert report["machine"]["model"] == host_cpu()
    assert report["machine"]["clock_mhz"] > 0
    assert not list(board.home.iterdir())


def test_the_aarch64_runner_passes_under_qemu_whose_time_is_not_called_measured(build, board):
    qemu = tool("qemu-aarch64", "qemu-user")
    bundle = build(EXAMPLES["knee_tcn"], "jetson-nano")
    assert "is x86_64, but knee_tcn was built for" in refusal(
        "verify", bundle.path, "--on", board.place, exits=3
    )
    board.login(f"""eval "$(printf %s "$SSH_ORIGINAL_COMMAND" | sed 's,[.]/runner,{qemu} &,')" """)
    report = onbeat.verify(bundle, on=board.place)
    assert report.passed
    assert report.ran_on.startswith("an emulator on")
    assert onbeat.profile(bundle, on=board.place, ticks=5).kind == "estimated"


def test_a_host_that_refuses_or_hangs_exits_3_with_the_cause(bundle, board, monkeypatch):
    def failure(place):
        return refusal("verify", bundle.path, "--on", place, exits=3)

    assert "Permission denied" in failure(board.place.replace("ssh:", "ssh:nobody@"))
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        place = f"ssh:127.0.0.1:{mute.getsockname()[1]}"
        assert "Connection refused" in failure(place)
        mute.listen()
        monkeypatch.setattr(shell, "PATIENCE_S", 1)
        assert "did not answer within 1 s while connecting" in failure(place)


@pytest.mark.parametrize(("then", "cause"), [("cat >/dev/null", "did not answer"), ("exit", "broke off")])
def test_a_host_that_stops_after_the_login_exits_3(bundle, board, monkeypatch, then, cause):
    monkeypatch.setattr(shell, "PATIENCE_S", 3)
    board.login(f"echo onbeat-ready x86_64; {then}")
    assert cause in refusal("profile", bundle.path, "--on", board.place, exits=3)


def test_names_and_paths_stay_plain_text(bundle, board, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for host in ("-V", "board;touch made", "$(touch made)", "a b", ""):
        assert "is not a host" in refusal("verify", bundle.path, "--on", f"ssh:{host}")
    awkward = shutil.copytree(bundle.path, tmp_path / "it's $(touch made); -x")
    assert onbeat.verify(awkward, on=board.place).passed
    assert not (tmp_path / "made").exists()
    assert not list(board.home.iterdir())
