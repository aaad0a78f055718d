"""A script that carries out PLUMED's commands for another process, over the connection whose number it is given.

In a process of its own, PLUMED gets the C++ library that it was built with, and cannot take the run down with it.
"""

import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection


def serve(connection: Connection) -> None:
    """Answer each list of commands with their values, which PLUMED may have changed; or with the text of an error."""
    try:
        import plumed

        kernel = plumed.Plumed()
    except (ImportError, RuntimeError) as error:
        connection.send(str(error))
        return
    connection.send({})
    while commands := connection.recv():
        try:
            for name, value in commands.items():
                kernel.cmd(name, value)
            connection.send(commands)
        except Exception as error:  # PLUMED has classes of its own, and maps others onto Python's.
            connection.send(str(error))
    kernel.finalize()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # The run still needs PLUMED to finish its step.
    with suppress(EOFError, ConnectionError):
        serve(Connection(int(sys.argv[1])))
