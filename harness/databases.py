"""A real Prometheus and a real InfluxDB, each on loopback and with its files in a given folder."""

import contextlib
import json
import shutil
import subprocess
from urllib.error import HTTPError
from urllib.parse import urlencode

from edgebp.runtime.broker import free_port
from harness.commands import PATIENCE_S, background, wait_until
from harness.needs import ROOT, program
from harness.watching import DIRECT, get

MONITORING = ROOT / "deploy/monitoring"
INFLUXDB = """
reporting-disabled = true
bind-address = "127.0.0.1:{backup_port}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
[monitor]
store-enabled = false
[http]
bind-address = "{address}"
"""


@contextlib.contextmanager
def _serving(command, log, ready_url):
    def ready():
        assert process.poll() is None, log.read_text()
        with contextlib.suppress(OSError):
            return get(ready_url) is not None

    with (
        log.open("w") as file,
        background(*command, stdout=file, stderr=subprocess.STDOUT) as process,
    ):
        wait_until(ready)
        yield


def _post(url, **form):
    try:
        with DIRECT.open(url, urlencode(form).encode(), PATIENCE_S) as response:
            return json.load(response)
    except HTTPError as error:
        raise AssertionError(f"{form}: {error.read().decode()}") from None


class Prometheus:
    def __init__(self, url):
        self.url = url

    def ask(self, path, **form):
        return _post(f"{self.url}/api/v1/{path}", **form)["data"]

    def rules(self):
        (group,) = json.loads(get(f"{self.url}/api/v1/rules"))["data"]["groups"]
        return group["rules"]

    def query(self, expression, **when):
        """Return each series' labels and value, now or at a `time`."""
        found = self.ask("query", query=expression, **when)["result"]
        return [(each["metric"], float(each["value"][1])) for each in found]


@contextlib.contextmanager
def prometheus(folder, watch_port):
    """Run the shipped configuration and rules, but faster and for a watcher on that port."""
    config, address = folder / "prometheus.yml", f"127.0.0.1:{free_port()}"
    text = (MONITORING / config.name).read_text().replace(":9480", f":{watch_port}")
    config.write_text(text.replace(": 5s", ": 500ms"))
    shutil.copy(MONITORING / "alerts.yml", folder)
    command = program("prometheus"), f"--config.file={config}", f"--web.listen-address={address}"
    command += (f"--storage.tsdb.path={folder / 'prometheus'}",)
    with _serving(command, folder / "prometheus.log", f"http://{address}/-/ready"):
        yield Prometheus(f"http://{address}")


class InfluxDB:
    def __init__(self, url):
        self.url = url

    def query(self, statement):
        """Return the rows, with their times in seconds."""
        (result,) = _post(f"{self.url}/query?db=edgebp&epoch=u", q=statement)["results"]
        assert "error" not in result, result
        return [
            dict(zip(series["columns"], row, strict=True)) | {"time": row[0] / 1e6}
            for series in result.get("series", ())
            for row in series["values"]
        ]


@contextlib.contextmanager
def influxdb(folder):
    """Run it with an empty database named edgebp."""
    config, address = folder / "influxdb.conf", f"127.0.0.1:{free_port()}"
    config.write_text(INFLUXDB.format(folder=folder, address=address, backup_port=free_port()))
    command = program("influxd"), "-config", config
    with _serving(command, folder / "influxdb.log", f"http://{address}/ping"):
        (database := InfluxDB(f"http://{address}")).query("CREATE DATABASE edgebp")
        yield database
