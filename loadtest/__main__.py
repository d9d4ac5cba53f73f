"""Runs locust against a temporary server on loopback. Arguments go to locust: `--users 200 --run-time 2m`."""

import os
import secrets
import subprocess
import sys
from pathlib import Path

from dagnats.errors import DagNatsError
from dagnats.server.supervisor.temporary import TemporaryServer

REPORT = "loadtest-report.html"
DEFAULTS = ["--users", "50", "--spawn-rate", "25", "--run-time", "30s", "--html", REPORT]


def main() -> int:
    api_token, bridge_token = secrets.token_hex(), secrets.token_hex()
    with TemporaryServer(show_log=True, api_token=api_token, bridge_token=bridge_token) as server:
        locustfile = Path(__file__).with_name("locustfile.py")
        command = [sys.executable, "-m", "locust", "--locustfile", str(locustfile), "--headless"]
        command += ["--only-summary", "--host", server.http_url, *DEFAULTS, *sys.argv[1:]]
        tokens = {"DAGNATS_API_TOKEN": api_token, "DAGNATS_BRIDGE_TOKEN": bridge_token}
        return subprocess.run(command, env=os.environ | tokens).returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except DagNatsError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
