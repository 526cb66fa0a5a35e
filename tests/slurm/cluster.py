"""A real Slurm in private namespaces: one host on their loopback interface, or several on a switch."""

import os
import re
from pathlib import Path

from tests.hosts.network import OVER_TCP, Network
from tests.hosts.sandbox import PATH, environment_of, require, wait_for

JOBS = Path(__file__).parents[2] / "jobs"
_SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost({controller})
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket,cred_expire=5
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool-%n
SlurmdPidFile=/run/slurmd-%n.pid
TmpFS=/run/tmp-%n
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,sched_min_interval=0,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
KillWait=2
NodeName={nodes} CPUs=32 State=UNKNOWN
PartitionName=test Nodes=ALL Default=YES State=UP
"""
# Keeps slurmd away from the machine's cgroups.
_CGROUP_CONF = "CgroupPlugin=cgroup/v1\nCgroupAutomount=no\nCgroupMountpoint=/run/cgroup\n"
_IN_MEMORY = {"mpich": {"UCX_TLS": "sm,self"}, "openmpi": {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,sm"}}
COMPLETED = ("COMPLETED", "0:0")
_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


class Slurm(Network):
    def __init__(self, directory, hosts=()):
        require("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
        super().__init__(directory, hosts)
        self._directory, self._hosts = directory, hosts
        places = {
            "controller": "10.77.0.254" if hosts else "127.0.0.1",
            "nodes": ",".join(hosts) or "localhost",
        }
        (directory / "slurm.conf").write_text(_SLURM_CONF.format(**places))
        (directory / "cgroup.conf").write_text(_CGROUP_CONF)
        self.environment["SLURM_CONF"] = str(directory / "slurm.conf")

    def boot(self):
        scratch = [f"/run/tmp-{host}" for host in self._hosts or ["localhost"]]
        self.run("mkdir", "-m", "755", "/run/state", "/run/cgroup", *scratch)
        self.run("chmod", "755", "/run")
        self.run("mungekey", "--create", "--keyfile=/run/munge.key")
        files = [f"--{kind}-file=/run/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        self.run("munged", "--socket=/run/munge.socket", *files)
        with open(self._directory / "daemons.log", "ab") as log:
            self.start("slurmctld", "-D", stdout=log, stderr=log)
            for host in self._hosts:
                self.start_on(host, "slurmd", "-D", stdout=log, stderr=log)
            if not self._hosts:
                self.start("slurmd", "-D", stdout=log, stderr=log)
        wait_for(lambda: self.run("sinfo", "-h", "-o%T").split() == ["idle"], "idle nodes", pause=0.1)

    def crash(self, host):
        """End all that runs on a host. Its peers see their connections close, unless it is cut off first."""
        self.run("sh", "-c", 'kill -KILL $(ip netns pids "$0") || true', host)

    def mark_down(self, host):
        """Do at once what Slurm does when a host has been silent for SlurmdTimeout."""
        self.run("scontrol", "update", f"NodeName={host}", "State=DOWN", "Reason=lost")

    def submit(self, library, problem, *words, ranks=4, **variables):
        """`words` follow sbatch's options for the site, which take the place of editing a script's header."""
        nodes = len(self._hosts) or 1
        site = [
            "--account=test",
            "--partition=test",
            f"--nodes={nodes}",
            f"--ntasks-per-node={ranks // nodes}",
        ]
        variables |= (OVER_TCP if self._hosts else _IN_MEMORY)[library]
        variables["PATH"] = f"{environment_of(library)}{os.pathsep}{PATH}"
        command = ["sbatch", "--parsable", *site, *words]
        return Job(self, int(self.run(*command, directory=problem.directory, variables=variables)), problem)

    def submit_script(self, name, library, problem, *options, **how):
        plugin = {"SLURM_MPI_TYPE": "pmix"} if (name, library) == ("srun", "openmpi") else {}
        return self.submit(
            library, problem, JOBS / f"{name}.sbatch", *problem.words, *options, **plugin, **how
        )


class Job:
    def __init__(self, slurm, number, problem):
        self._slurm, self.number, self._problem = slurm, number, problem

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", self._slurm.run("scontrol", "show", "job", self.number))[1]

    def wait(self):
        """Returns the final state and the exit code, once nothing of the job is left."""
        wait_for(lambda: self.field("JobState") in _ENDED, "the job's end", pause=0.2)
        self._slurm.assert_nothing_left(self._problem)
        return self.field("JobState"), self.field("ExitCode")
