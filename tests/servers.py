"""Real servers on loopback, which end with the block that starts them."""

import json
import logging
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress

import pandas as pd
import psutil

SECRET = "s3cr3t-key"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(happened, seconds=180, pause=0.05):
    deadline = time.monotonic() + seconds
    while not happened():
        assert time.monotonic() < deadline, f"Waited {seconds} s in vain."
        time.sleep(pause)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(*command, **options):
    process = psutil.Popen(list(map(str, command)), **{"stdout": subprocess.DEVNULL, **options})
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


@contextmanager
def mlflow_server(folder):
    """Yields its address."""
    port, environment = free_port(), os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment.pop("MLFLOW_TRACKING_URI", None)
    options = "--host", "127.0.0.1", "--port", port, "--workers", 1, "--backend-store-uri", "sqlite:///server.db"
    with running(sys.executable, "-m", "mlflow", "server", *options, cwd=folder, env=environment):
        wait_until(lambda: listens(port))
        yield f"http://127.0.0.1:{port}"


@contextmanager
def served(model, *prefix, env, **options):
    """Yields a function that sends a request to `mlflow models serve`, which is started by the command `prefix`."""
    command = (
        "models",
        "serve",
        "-m",
        model,
        "--env-manager",
        "local",
        "--host",
        "127.0.0.1",
        "--port",
        (port := free_port()),
    )
    # MLflow starts uvicorn by name.
    env = env | {"PATH": f"{os.path.dirname(sys.executable)}{os.pathsep}{env['PATH']}"}  # noqa: PTH120

    def send(body, kind="application/json"):
        request = urllib.request.Request(f"http://127.0.0.1:{port}/invocations", body.encode(), {"Content-Type": kind})
        with urllib.request.urlopen(request, timeout=120) as response:
            return pd.DataFrame(json.load(response)["predictions"])

    with running(*prefix, sys.executable, "-m", "mlflow", *command, env=env, **options) as process:
        wait_until(lambda: listens(port) or process.poll() is not None, pause=0.25)
        assert process.poll() is None
        yield send


@contextmanager
def s3_server(host="127.0.0.1"):
    """Yields a function from a path in its bucket to the URI, which holds `SECRET`."""
    from moto.server import create_backend_app
    from pyarrow.fs import FileSystem
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    # Moto's own server would search all its services' folders at every request.
    server = make_server(host, port := free_port(), create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def uri(path):
        return f"s3://user:{SECRET}@bucket/{path}?endpoint_override={host}:{port}&scheme=http&region=us-east-1"

    try:
        FileSystem.from_uri(uri("") + "&allow_bucket_creation=true")[0].create_dir("bucket")
        yield uri
    finally:
        server.shutdown()
