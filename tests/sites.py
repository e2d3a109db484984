"""Two network namespaces, a rig and an office, joined by a wire that really loses and delays."""

import os
import subprocess
import tomllib
from pathlib import Path

from containers import shell
from support import LOSSYLOOP, ROOT, tool

from lossyloop.launch import load_scenario
from lossyloop.protocol.messages import ROLES

SITE_OF = {"plant": "rig", "actuator": "rig", "controller": "office", "channel": "office"}
HOSTS = {"rig": "10.78.0.1", "office": "10.78.0.2"}


def cart_pole(steps, link, *, simulated):
    """Designed for `link` in each direction. Unless it is simulated, the network must be it."""
    tables = tomllib.loads((ROOT / "scenario/examples/cart-pole.toml").read_text())
    with_acks = link | {"ack_delivery": link["delivery"]}
    tables["channel"] = with_acks if simulated else {"delivery": 1}
    tables["sensor"]["channel"] = link | {"timing": "tick"} if simulated else {"delivery": 1}
    tables["controller"]["assumes"] = with_acks
    return load_scenario(tables, {"run.steps": steps, "actuator.timing": "ideal"})


class Sites:
    def __init__(self, spawn, delay_ms=None):
        """`delay_ms` is as wirefilter takes it, such as "30+10"."""
        self._spawn, self._delay_ms = spawn, delay_ms
        self.namespaces = {site: f"lossyloop-test-{os.getpid()}-{site}" for site in HOSTS}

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
        rig, office = self.namespaces.values()
        for namespace in (rig, office):
            shell(tool("ip"), "netns", "add", namespace)
        if self._delay_ms:
            for namespace in (rig, office):
                shell("ip", "-n", namespace, "tuntap", "add", "wire", "mode", "tap")
            plugs = [[*self._inside(site), tool("vde_plug"), "tap://wire"] for site in HOSTS]
            wire = [tool("wirefilter"), "--nofifo", "--delay", self._delay_ms]
            # Under a shell, since dpipe cannot make its process group as a session's leader.
            dpipe = ["sh", "-c", '"$@"; exit', "sh", tool("dpipe")]
            self._spawn(*plugs[0], "=", *wire, "=", *plugs[1], program=dpipe)
        else:
            there = ("peer", "name", "wire", "netns", office)
            shell("ip", "-n", rig, "link", "add", "wire", "type", "veth", *there)
        for site, namespace in self.namespaces.items():
            shell("ip", "-n", namespace, "address", "add", f"{HOSTS[site]}/24", "dev", "wire")
            for device in ("wire", "lo"):
                shell("ip", "-n", namespace, "link", "set", device, "up")

    def _inside(self, site):
        return ["ip", "netns", "exec", self.namespaces[site]]

    def drop(self, percent, only=""):
        """That share of all packets, in both directions."""
        rule = f'iifname "wire" {only} numgen random mod 100 <= {percent - 1} drop;'
        chain = f"chain in {{ type filter hook input priority 0; {rule if percent else ''} }}"
        for site in HOSTS:
            rules = f"flush ruleset\ntable inet test {{ {chain}; }}"
            shell(*self._inside(site), tool("nft"), "-f", "-", input=rules)

    def start(self, scenario, *options):
        """The four nodes, with datagrams and the keys in ./keys. The run's folder is ./here."""
        Path("scenario.toml").write_text(scenario.to_toml())
        nodes = {}
        for place, role in enumerate(ROLES):
            after = (place + 1) % len(ROLES)
            arguments = ["node", role, "scenario.toml", "--realtime", "--transport", "udp"]
            arguments += ["--bind", f"{HOSTS[SITE_OF[role]]}:{5701 + place}"]
            arguments += ["--connect", f"{HOSTS[SITE_OF[ROLES[after]]]}:{5701 + after}"]
            arguments += ["--keys", "keys", "--out", "here", "--no-report", *options]
            nodes[role] = self._spawn(
                *arguments, program=[*self._inside(SITE_OF[role]), *LOSSYLOOP]
            )
        return nodes
