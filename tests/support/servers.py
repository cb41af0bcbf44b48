"""A real sshd on loopback, with its own keys, for the tests of --on ssh:HOST."""

import getpass
import os
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support import run, tool


@contextmanager
def sshd(folder):
    """Yields its port and an ssh command that it lets in. The folder's script `login` wraps each login."""
    server = tool("/usr/sbin/sshd", "openssh-server")
    for key in ("host", "user"):
        run(tool("ssh-keygen", "openssh-client"), "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    (folder / "home").mkdir()
    (folder / "login").write_text('eval "$SSH_ORIGINAL_COMMAND"')
    (folder / "sshd_config").write_text(f"""
        ListenAddress 127.0.0.1:{port}
        HostKey {folder}/host
        AuthorizedKeysFile {folder}/user.pub
        AllowUsers {getpass.getuser()}
        AuthenticationMethods publickey
        KexAlgorithms curve25519-sha256
        DisableForwarding yes
        StrictModes no
        PidFile none
        SetEnv HOME={folder}/home
        ForceCommand sh {folder}/login
    """)
    (folder / "known_hosts").write_text(f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")
    if os.getuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # which its service would make
    arguments = [server, "-D", "-f", folder / "sshd_config", "-E", folder / "log"]
    with subprocess.Popen(arguments) as process:
        try:
            while not _listens(port):
                assert process.poll() is None, (folder / "log").read_text()
            options = f"-oUserKnownHostsFile={folder}/known_hosts -oIdentitiesOnly=yes -oIdentityAgent=none"
            yield port, f"ssh -F none {options} -i {folder}/user"
        finally:
            process.terminate()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
