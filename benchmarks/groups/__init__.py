"""Groups of nodes: real runs on emulated hosts, and large clusters in virtual time."""
