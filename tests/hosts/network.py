"""Hosts made of network namespaces on one switch, each with its own name and /dev/shm."""

import subprocess

from tests.hosts.sandbox import Sandbox, environment_of
from tests.transports import OVER_TCP, library_of

HOSTS = ("head", "ash", "birch", "cedar", "elm")
# Stands in for ssh. As with ssh, ending it does not end what it started on the other host.
_REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
exec setsid --fork --wait ip netns exec "$1" unshare --uts --ipc sh -c \\
    'hostname "$0" && mount -t tmpfs tmpfs /dev/shm && exec sh -c "$*"' "$@"
"""
_OPEN_MPI_SHELL = ("PRTE_MCA_plm_ssh_agent", "OMPI_MCA_plm_rsh_agent")  # in series 5 and 4
_NAMED = 'hostname "$0" && exec "$@"'


class Network(Sandbox):
    def __init__(self, directory, hosts=HOSTS):
        super().__init__()
        self._shell = directory / "remote-shell"
        self._shell.write_text(_REMOTE_SHELL)
        self._shell.chmod(0o755)
        names, steps = ["127.0.0.1 localhost"], []
        for number, host in enumerate(hosts, 1):
            names.append(f"10.77.0.{number} {host}")
            steps += [
                f"ip netns add {host}",
                f"ip link add name to-{host} type veth peer name eth0 netns {host}",
                f"ip link set to-{host} master switch up",
                f"ip -n {host} address add 10.77.0.{number}/24 dev eth0",
                f"ip -n {host} link set eth0 up",
                f"ip -n {host} link set lo up",
            ]
        (directory / "hosts").write_text("\n".join(names) + "\n")
        self.run("mount", "--bind", directory / "hosts", "/etc/hosts")
        self.run("sh", "-ec", "\n".join(steps))

    def cut(self, host):
        """Packets vanish, and neither end is told."""
        self.run("ip", "link", "set", f"to-{host}", "nomaster")

    def mend(self, host):
        self.run("ip", "link", "set", f"to-{host}", "master", "switch")

    def bytes_sent_by(self, host):
        return int(self.run("ip", "netns", "exec", host, "cat", "/sys/class/net/eth0/statistics/tx_bytes"))

    def start_on(self, host, *command, **options):
        return self.start(
            "ip", "netns", "exec", host, "unshare", "--uts", "sh", "-c", _NAMED, host, *command, **options
        )

    def multiply(self, transport, ranks, problem, *options, launcher=None):
        """Start mpiexec, by default the library's own, on the first host. `ranks` has each host's count."""
        library = library_of(transport)
        launcher = launcher or library
        places = ",".join(f"{host}:{count}" for host, count in zip(HOSTS, ranks, strict=False))
        flags = {
            "mpich": ["-launcher", "ssh", "-launcher-exec", self._shell, "-hosts", places],
            "openmpi": ["--bind-to", "none", "--host", places],
        }[launcher]
        mpiexec = [environment_of(launcher) / "mpiexec", *flags, "-n", sum(ranks)]
        command = [environment_of(library) / "hpcbpx", "multiply", *problem.words, "--report=report.json"]
        with open(problem.directory / "job.out", "wb") as log:
            return self.start_on(
                HOSTS[0],
                *(*mpiexec, *command, *options),
                directory=problem.directory,
                variables=OVER_TCP[transport] | dict.fromkeys(_OPEN_MPI_SHELL, str(self._shell)),
                stdout=log,
                stderr=subprocess.STDOUT,
            )
