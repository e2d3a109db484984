"""Stands in for a Docker engine: builds what the Dockerfile builds, and runs compose.yaml's
services in network and mount namespaces, each as the user that the file names."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from support import ROOT, tool


def shell(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def dockerfile(instruction):
    lines = (line.partition(" ") for line in (ROOT / "Dockerfile").read_text().splitlines())
    return [rest for word, _, rest in lines if word == instruction]


def compose_config(variables, files=()):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("LOSSYLOOP")}
    command = [tool("docker-compose"), *(f"--file={name}" for name in files), "config"]
    config = yaml.safe_load(shell(*command, cwd=ROOT, env=clean | variables))
    for service in config["services"].values():
        for secret in service.get("secrets", ()):  # Compose mounts each one's file, read-only
            source = config["secrets"][secret["source"]]["file"]
            service["volumes"].append(f"{source}:{secret['target']}:ro")
    return config


def build_image(image):
    """The Dockerfile's own pip commands, on what .dockerignore lets in, in a fresh environment."""
    (image / "src").mkdir()
    for line in (ROOT / ".dockerignore").read_text().split():
        if line.startswith("!"):
            source = ROOT / line[1:]
            (shutil.copytree if source.is_dir() else shutil.copy)(source, image / "src" / line[1:])
    shell("/usr/bin/python3", "-m", "venv", image / "python")  # which any user may run
    # Compiling every module would take most of the time. One run compiles those that are used.
    environment = os.environ | {"PIP_COMPILE": "0", "PYTHONDONTWRITEBYTECODE": ""}
    for command in dockerfile("RUN"):
        if command.startswith("pip "):
            moved = command.replace(" /wheels", " ./wheels").replace(" /src", " ./src")
            shell("sh", "-c", f"python/bin/{moved}", cwd=image, env=environment)
    shell(image / "python/bin/lossyloop", "run", cwd=image / "src", env=environment)
    shutil.rmtree(image / "src")


class Composition:
    def __init__(self, image, volumes, variables, files=()):
        self.image, self.volumes = image, volumes
        self.services = compose_config(variables, files)["services"]
        names = [*self.services, "host"]
        self.namespaces = {name: f"lossyloop-test-{os.getpid()}-{name}" for name in names}
        self.hosts = dict.fromkeys(names, "127.0.0.1 localhost\n")

    def __enter__(self):
        try:
            self._connect()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for namespace in self.namespaces.values():
            subprocess.run(["ip", "netns", "delete", namespace], check=False)

    def _connect(self):
        members = {}
        for namespace in self.namespaces.values():
            shell(tool("ip"), "netns", "add", namespace)
        for name, service in self.services.items():
            for network in service["networks"]:
                members.setdefault(network, []).append(name)
                if "ports" in service:
                    members[network].append("host")
        for number, (left, right) in enumerate(members.values()):
            device = f"link{number}"
            there = ("peer", "name", device, "netns", self.namespaces[right])
            shell("ip", "-n", self.namespaces[left], "link", "add", device, "type", "veth", *there)
            for host, (name, peer) in enumerate([(left, right), (right, left)], 1):
                inside = ("ip", "-n", self.namespaces[name])
                shell(*inside, "address", "add", f"10.77.{number}.{host}/24", "dev", device)
                shell(*inside, "link", "set", device, "up")
                self.hosts[peer] += f"10.77.{number}.{host} {name}\n"

    def fetch(self, name, port, path):
        """What the host gets from a service, as through a published port; None if nothing."""
        (address,) = (line.split()[0] for line in self.hosts["host"].splitlines() if name in line)
        script = f"import http.client as h; c = h.HTTPConnection({address!r}, {port}); "
        script += f"c.request('GET', {path!r}, headers={{'Host': 'localhost:{port}'}}); "
        script += "print(c.getresponse().read().decode())"
        inside = ["ip", "netns", "exec", self.namespaces["host"], sys.executable, "-c", script]
        return subprocess.run(inside, capture_output=True, text=True).stdout or None

    def nft(self, name, rules):
        shell(
            "ip",
            "netns",
            "exec",
            self.namespaces[name],
            tool("nft"),
            "-f",
            "-",
            input=f"flush ruleset\n{rules}",
        )

    def command(self, name):
        service, hosts = self.services[name], self.volumes / f"{name}.hosts"
        hosts.write_text(self.hosts[name])
        (make_folders,) = (line for line in dockerfile("RUN") if line.startswith("mkdir"))
        setup = [
            "mount -t tmpfs -o mode=755 none /srv",
            make_folders,
            f"mount --bind {hosts} /etc/hosts",
        ]
        for volume in service["volumes"]:
            source, target, mode = volume.split(":")
            ours = self.volumes / Path(source).name
            if Path(source).is_file():
                if not ours.exists():  # or a service that is reading it would find it empty
                    shutil.copy(source, ours)
                setup.append(f"touch {target}")
            else:
                ours.mkdir(exist_ok=True)
                ours.chmod(0o1777)
            setup.append(f"mount --bind -o {mode} {ours} {target}")
        user, group = service["user"].split(":")
        environment = [
            *dockerfile("ENV"),
            *(f"{key}={value}" for key, value in service.get("environment", {}).items()),
        ]
        script = " && ".join([*setup, f"cd {dockerfile('WORKDIR')[0]}", 'exec "$@"'])
        return [
            *("ip", "netns", "exec", self.namespaces[name], "sh", "-c", script, "sh"),
            *("setpriv", "--reuid", user, "--regid", group, "--clear-groups", "--no-new-privs"),
            *(
                "env",
                "-i",
                f"PATH={self.image}/python/bin",
                *environment,
                f"MPLCONFIGDIR={self.volumes}/runs/.cache",
            ),
            *json.loads(dockerfile("ENTRYPOINT")[0]),
            *service["command"],
        ]
