"""From shapes, a cluster and a scheme to rounds and the work of each node."""
