"""Both ends of the servers in `shared_libraries.py`. It imports nothing but Python's own library.

fork_server.py serve DESCRIPTOR MODULE...     imports the modules, and forks for each request
fork_server.py ask ADDRESS CODE ARGUMENT...   does what `python -c CODE ARGUMENT...` would, in such a fork
"""

import gc
import marshal
import os
import select
import socket
import sys
from contextlib import suppress
from importlib import import_module

STANDARD_STREAMS = [0, 1, 2]


def ask(address, code, *arguments):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        socket.send_fds(connection, [b"."], STANDARD_STREAMS)
        connection.sendall(marshal.dumps((code, arguments, os.getcwd(), dict(os.environ))))
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)  # returns when the fork has ended


def serve(descriptor, *modules):
    gc.disable()
    for name in modules:
        import_module(name)
    gc.freeze()
    gc.enable()

    listener = socket.socket(fileno=int(descriptor))
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        with connection:
            if os.fork() == 0:
                _run_request(connection)
        with suppress(ChildProcessError):
            os.waitpid(-1, os.WNOHANG)
    os._exit(0)  # TensorFlow takes a second to shut down


def _run_request(connection):
    """The fork needs no signal to stop: onbeat's code in it returns when its input is closed."""
    try:
        _, streams, _, _ = socket.recv_fds(connection, 1, len(STANDARD_STREAMS))
        code, arguments, folder, environment = marshal.loads(connection.makefile("rb").read())
        for given, standard in zip(streams, STANDARD_STREAMS, strict=True):
            os.dup2(given, standard)
            os.close(given)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv = ["-c", *arguments]
        exec(code, {"__name__": "__main__"})
    finally:
        os._exit(0)


if __name__ == "__main__":
    role, *words = sys.argv[1:]
    if role == "serve":
        serve(*words)
    else:
        ask(*words)
