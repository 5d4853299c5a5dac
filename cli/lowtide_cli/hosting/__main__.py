"""The child's side of a `HostProcess`. Its arguments name the services, or for none it runs all five.

It reads one line of JSON from stdin, answers with one on stdout, and serves until SIGTERM or until stdin closes. That
happens however the parent ends, so this process never outlives it.
"""

import gc
import json
import os
import signal
import sys
import threading
from collections.abc import Sequence

import uvloop

from lowtide.errors import LowtideError
from lowtide.settings import SERVICES, Settings
from lowtide_cli.hosting.host import Host, private, service_class


def main(names: Sequence[str]) -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # Whatever a library prints must not be taken for the reply.
    gc.disable()  # What start-up makes stays, so scanning it is time lost.
    for name in names:  # The parent is busy meanwhile, with its own imports or with the other services.
        service_class(name)
    line = sys.stdin.readline()
    if not line:
        return
    _stop_when_stdin_closes()
    request = json.loads(line)
    os.chdir(request["folder"])
    settings = Settings.model_validate_json(request["settings"])
    if request["private"]:
        settings = private(settings)
    host = Host(names, settings)

    def reply() -> None:
        gc.enable()
        server = host.servers[names[-1]]
        token = settings.security.token_to_send() if request["private"] else None
        ready = {"port": server.port, "http_port": server.http_port, "token": token, "unready": server.unready_reason}
        print(json.dumps(ready), file=replies)

    try:
        uvloop.new_event_loop().run_until_complete(host.serve(reply, open_database=not request["private"]))
    except LowtideError as error:
        message = f"{names[0]}: {error}" if len(names) == 1 else str(error)
        print(json.dumps({"code": error.code.value[0], "error": message, "reason": error.reason}), file=replies)
    os._exit(0)  # An orderly exit, or `uvloop.run`, would wait for threads that work on abandoned calls.


def _stop_when_stdin_closes() -> None:
    def watch() -> None:
        while os.read(0, 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    # A parent that ignores or blocks the signal has passed that on.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    main(sys.argv[1:] or SERVICES)
