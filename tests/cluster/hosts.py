"""Three hosts on this machine, in Linux namespaces. Their network is a bridge inside the first, with no way out.

Each has its own address, interface name, host name and disk. As on Debian, its own name resolves to 127.0.1.1. As with
Docker, all have a further interface, with one name and one address, that leads nowhere.
"""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from tests.servers import running, wait_until

# From the range that is set aside for tests of networks.
ADDRESSES = {"head": "198.18.0.1", "first": "198.18.0.2", "second": "198.18.0.3"}
KINDS = "--net", "--uts", "--mount"


def why_not():
    """None if this user can make namespaces."""
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        return f"{missing[0]} is not installed"
    command = ["unshare", *KINDS, "ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
    return subprocess.run(command, capture_output=True, text=True).stderr.strip() or None


@dataclass
class Host:
    name: str
    pid: int
    disk: object

    @property
    def address(self):
        return ADDRESSES[self.name]

    def command(self, *words):
        return ["nsenter", "--target", str(self.pid), *KINDS, "env", "--chdir", str(self.disk), *map(str, words)]

    def shell(self, *lines):
        subprocess.run(self.command("sh", "-ec", "\n".join(lines)), check=True)


@contextmanager
def hosts(folder):
    """By name. Each has a file system of its own at `folder`/disk."""
    (disk := folder / "disk").mkdir()
    with ExitStack() as stack:
        found = {}
        for name in ADDRESSES:
            holder = stack.enter_context(running("unshare", *KINDS, "sleep", "3600"))
            wait_until(lambda holder=holder: holder.name() == "sleep")
            others = "".join(f"{address} {other}\n" for other, address in ADDRESSES.items() if other != name)
            (folder / name).write_text(f"127.0.0.1 localhost\n127.0.1.1 {name}\n{others}")
            found[name] = Host(name, holder.pid, disk)
            found[name].shell(
                f"echo {name} > /proc/sys/kernel/hostname",
                f"mount --bind '{folder / name}' /etc/hosts",
                f"mount -t tmpfs disk '{disk}'",
                "ip link set lo up",
                "ip link add docker0 type bridge; ip address add 198.19.0.1/24 dev docker0; ip link set docker0 up",
            )
        head, *others = found.values()
        head.shell(f"ip link add lan type bridge; ip address add {head.address}/24 dev lan; ip link set lan up")
        for n, host in enumerate(others):
            head.shell(
                f"ip link add to-{host.name} type veth peer name eth{n} netns {host.pid}",
                f"ip link set to-{host.name} master lan up",
            )
            host.shell(f"ip address add {host.address}/24 dev eth{n}; ip link set eth{n} up")
        yield found
