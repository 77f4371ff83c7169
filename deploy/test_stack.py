"""`make deploy-test`: the Compose stack as it is shipped, on ports, names and credentials of its own."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from ato_advisor.service.settings import Address
from sim_harness.links.processes import free_port
from tests.support.trains import top_speed_between
from tests.support.wire import Advice, Peer, eventually, get

DEPLOY = Path(__file__).parent
PROJECT, RELEASE = "atodeploytest", "432acc2"
PORTS = ("CERTIFICATE_PORT", "PASSWORD_PORT", "WAYSIDE_PORT", "VIEW_PORT", "STANDBY_VIEW_PORT", "DEMO_VIEW_PORT")
DOCKER = os.environ.get("DOCKER", "docker")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done.stdout


def has_image(name):
    return subprocess.run([DOCKER, "image", "inspect", name], capture_output=True).returncode == 0


def offline_bases(folder):
    """Debian with Python and Mosquitto, under two names."""
    base, broker = f"{PROJECT}-base", f"{PROJECT}-broker"
    if not (has_image(base) and has_image(broker)):
        run(
            "debootstrap", "--variant=minbase", "--include=python3-venv,mosquitto,libgomp1", "bookworm", folder / "root"
        )
        run("install", "-d", "-o", 1883, "-g", 1883, folder / "root/mosquitto/data")  # as Mosquitto's image has it
        run("tar", "-C", folder / "root", "--exclude=./var/cache/apt", "-cf", folder / "root.tar", ".")
        run(DOCKER, "import", folder / "root.tar", base)
        start = 'CMD ["/usr/sbin/mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]'
        run(DOCKER, "import", "--change", start, folder / "root.tar", broker)
    return {"BASE_IMAGE": base, "BROKER_IMAGE": broker}


def build(source, name, base):
    arguments = ["--build-arg", f"BASE={base}"] if base else []
    environment = os.environ | {"DOCKER_BUILDKIT": "1"}
    run(DOCKER, "build", "-f", "deploy/Dockerfile", "-t", name, *arguments, ".", cwd=source, env=environment)


def build_release(folder, name, base):
    """From the repository's history, with the wheels of today's dependencies."""
    source = folder / "release"
    run("git", "archive", "-o", folder / "release.tar", RELEASE, cwd=DEPLOY.parent)
    shutil.unpack_archive(folder / "release.tar", source)
    wheels = "--constraint", "constraints.txt", "--find-links", DEPLOY / "wheels", "--wheel-dir", "deploy/wheels"
    run(sys.executable, "-m", "pip", "wheel", "--quiet", *wheels, ".", cwd=source)
    build(source, name, base)


class Stack:
    def __init__(self, folder):
        self.credentials = folder / "credentials"
        run(DEPLOY / "make-credentials.sh", self.credentials, "simulator")
        self.settings = {name: str(free_port()) for name in PORTS} | {"CREDENTIALS": str(self.credentials)}
        self.settings |= offline_bases(folder) if os.environ.get("OFFLINE") else {}
        build(DEPLOY.parent, f"{PROJECT}-new", self.settings.get("BASE_IMAGE"))
        if not has_image(f"{PROJECT}-{RELEASE}"):
            build_release(folder, f"{PROJECT}-{RELEASE}", self.settings.get("BASE_IMAGE"))

    def compose(self, *arguments, image="new"):
        program = ["docker-compose"] if shutil.which("docker-compose") else [DOCKER, "compose"]
        environment = os.environ | self.settings | {"IMAGE": f"{PROJECT}-{image}"}
        return run(*program, "-p", PROJECT, "-f", DEPLOY / "compose.yaml", *arguments, env=environment)

    def ready(self, port):
        def health():
            code, text = get(int(self.settings[port]), "/readyz")
            return code == 200 and json.loads(text)

        return eventually(health, 900)

    def ats(self):
        own = self.credentials / "ats"
        address = Address("127.0.0.1", int(self.settings["WAYSIDE_PORT"]), True)
        return Peer(
            address, "guangzhou-7", lambda client: client.tls_set(own / "ca.crt", own / "ats.crt", own / "ats.key")
        )


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    stack = Stack(tmp_path_factory.mktemp("stack"))
    stack.compose("--profile", "demo", "down", "--volumes")
    yield stack
    stack.compose("--profile", "demo", "down", "--volumes")


def advice_for(ats, name, wanted=lambda advice: True):
    """The train stands at the first platform, and reports ten times a second."""
    for seq in range(600):
        ats.report(name, 0.0, seq=seq)
        if body := ats.poll(f"train/{name}/advice", 0.1, wanted):
            return Advice(**body)
    raise AssertionError("no advice came")


def test_the_kubernetes_files_fit_the_schemas():
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes/advisor.yaml").read_text()))
    for document in documents:
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)
    documents[-1]["spec"]["replica"] = 2
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(documents[-1], kubernetes_validate.latest_version(), strict=True)


def test_a_release_s_volume_opens_the_standby_takes_over_and_the_simulator_saves(stack):
    stack.compose("up", "-d", "--no-build", "broker", "advisor", image=RELEASE)
    stack.ready("VIEW_PORT")
    with stack.ats() as ats:
        advice_for(ats, "A")
        assert ats.command(id="tsr", kind="restrict", from_m=500, to_m=700, speed_kmh=25)["accepted"]
        ats.status_reaches(lambda status: status["plan_version"] == 2, 600)
    stack.compose("down")
    run(DOCKER, "volume", "rm", f"{PROJECT}_broker-data")  # so that only the daemon's volume has the orders

    stack.compose("up", "-d", "--no-build", "broker", "advisor", "standby")
    active, standby = stack.ready("VIEW_PORT"), stack.ready("STANDBY_VIEW_PORT")
    assert (active["role"], standby["role"]) == ("active", "standby")
    assert active["plan_version"] > 2  # rebuilt, and numbered after those in the volume
    with stack.ats() as ats:
        assert top_speed_between(advice_for(ats, "B"), (0, 0), 500, 700) < 7
        container = stack.compose("ps", "-q", "advisor").strip()
        killed_s = time.monotonic()
        with subprocess.Popen([DOCKER, "kill", container], stdout=subprocess.DEVNULL):
            advice = advice_for(ats, "C", lambda advice: advice["issuer"] == standby["issuer"])
            took_s = time.monotonic() - killed_s
        print(f"\nThe standby advised {took_s:.2f} s after `docker kill` was started.")
        assert took_s < 3 and top_speed_between(advice, (0, 0), 500, 700) < 7
        assert ats.command(id="lift", kind="lift", restriction_id="tsr")["accepted"]

    table = stack.compose("run", "--rm", "-T", "simulator")
    print(table)
    coordinated = next(row.split() for row in table.splitlines() if row.split()[:1] == ["coordinated"])
    assert float(coordinated[3]) > 4 and coordinated[-1] == "yes"
