"""Prefect's server on loopback, as a child that ends when its parent does, however the parent ends."""

import gc
import os
import socket
import sys
import threading
import time

# SQLAlchemy would cut a folder's name at `?` and decode its `%`, so the server works in the folder instead.
DATABASE_AT_HOME = "sqlite+aiosqlite:///prefect.db"
STOP_S = 10


def main(ephemeral: bool) -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    os.environ["PREFECT_UI_API_URL"] = f"{address}/api"
    stopping = threading.Event()

    def follow_parent() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        stopping.set()
        time.sleep(STOP_S)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()

    gc.disable()  # what the start makes is all kept, and searching it would take a tenth of the time
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    if os.environ.get("PREFECT_SERVER_DATABASE_CONNECTION_URL") == DATABASE_AT_HOME:
        os.chdir(home)
    app = create_app(ephemeral=ephemeral, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=2))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    with FileLock(home / "lmv-start.lock"):  # two servers must not migrate one database at once
        thread.start()
        while thread.is_alive() and not server.started:
            time.sleep(0.02)
    gc.freeze()
    gc.enable()
    if server.started:
        print(address, flush=True)
        stopping.wait()
        server.should_exit = True
        thread.join()
    os._exit(0)


if __name__ == "__main__":
    main(ephemeral=sys.argv[1] == "ephemeral")
