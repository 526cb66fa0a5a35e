"""What the scripts that run on ranks share."""

import h5py


def stored(name, values):
    with h5py.File(name, "w") as file:
        file["X"] = values
    return name


def read(name):
    with h5py.File(name) as file:
        return file["C"][...]


def accepted(cluster):
    return [tile for tile in cluster.report["tile_details"] if tile["outcome"] == "accepted"]
