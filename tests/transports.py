"""The transports that the tests can ask of MPICH and Open MPI. None sends a packet beyond the test.

A library's name alone stands for its usual transport: UCX for MPICH, and ob1 for Open MPI.
"""

from hpcbpx.host.launcher import mpi_library

# Without a network adapter, Open MPI uses UCX only when told that any device will do.
_OPEN_MPI_ON_UCX = {"OMPI_MCA_pml": "ucx", "OMPI_MCA_pml_ucx_tls": "any", "OMPI_MCA_pml_ucx_devices": "any"}
_MPICH_ON_OFI = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
_UCX_OVER_TCP = {"UCX_TLS": "tcp,sm,self", "UCX_NET_DEVICES": "eth0"}
SUBNET = "10.77.0.0/24"

ON_ONE_HOST = {
    "mpich": {"MPIR_CVAR_CH4_NETMOD": "ucx", "UCX_TLS": "sm,self"},
    "mpich-ofi": _MPICH_ON_OFI | {"FI_TCP_IFACE": "lo"},
    "openmpi": {"OMPI_MCA_pml": "ob1"},
    "openmpi-ucx": _OPEN_MPI_ON_UCX | {"UCX_TLS": "sm,self"},
}
OVER_TCP = {
    "mpich": {"MPIR_CVAR_CH4_NETMOD": "ucx", **_UCX_OVER_TCP, "UCX_TLS": "tcp,self"},
    "mpich-ofi": _MPICH_ON_OFI | {"FI_TCP_IFACE": "eth0"},
    "openmpi": {
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "^ofi,uct,openib",
        "OMPI_MCA_btl_tcp_if_include": SUBNET,
    },
    "openmpi-ucx": _OPEN_MPI_ON_UCX | _UCX_OVER_TCP,
}


def library_of(transport):
    return transport.partition("-")[0]


def the_other_transport():
    """The settings for the transport that this interpreter's MPI does not use unless asked."""
    return ON_ONE_HOST["openmpi-ucx" if (mpi_library() or "").startswith("Open MPI") else "mpich-ofi"]
