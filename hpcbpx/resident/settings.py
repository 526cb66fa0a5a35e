"""Every threshold of a resident matrix, with its reason. Times are in seconds."""

# The layout
LINE_BYTES = 1 << 20
"""A line of this size is a message at the link's full rate, and delays a vector behind it only briefly."""
LINES_IN_BUDGET = 64
"""With little memory lines are smaller, since a node needs room for a few more while it encodes."""
MOST_TURNS = 8
"""Stripes of one section for each node. More would balance a loss no better, and take longer to plan."""
MOST_SECTIONS = 8
"""A rebuild needs room for one section twice, and a product makes a BLAS call for each."""
LEAST_SECTION_BYTES = 8 << 20
"""Below this, the further BLAS calls would cost more than the room is worth."""
MOST_OVERHANG = 0.07
"""The share of storage that slanted projections may add, if the matrix has enough vectors."""

# Memory
LIBRARY_SHARE, LIBRARY_BYTES = 1 / 8, 24 << 20
"""The lesser of these stays free in a node's budget, for BLAS, MPI and the vectors on their way."""
FREE_SHARE = 0.1
"""This share of the room stays free for other products, and for the part of A that does not fit."""
PANEL_SHARE = 1 / 16
"""A block of many vectors is multiplied in panels, each of which takes at most this share of a budget."""
PANEL_WORK = 1e10
"""Or at most this work on a rank, which bounds what is repeated when one is late."""
WIDE_COLUMNS = 256
"""From this many vectors on, rounds beat panels: their GEMMs are larger, and a straggler costs less."""
SLAB_BYTES, SLAB_SHARE = 32 << 20, 1 / 8
"""The master reads at most those bytes of a wide matrix at a time, and that share of it or of its budget.

Fewer columns at a time would be slow to read.
"""

# Loading
STRIPES_ON_LINK = 1.5
"""This much is sent and not yet confirmed, which keeps the master's link busy without long queues."""
STRIPES_UNDER_WAY = 5
"""The master holds a stripe until its projections are made, in case a line must be sent again."""
STRIPES_READ_AHEAD = 4
"""Enough to keep the link busy while the next slab is read."""
SLOWEST_LINK = 5e6
"""Bytes per second that are assumed until a line has arrived, so that no rank looks silent too soon."""
LOAD_MEMORY = 0.9
"""A line is expected to take the longest recent time, which shrinks by this factor with each quicker one."""
PING_SECONDS = 0.25
"""A relay or an encoding that takes longer has its ranks asked for a sign of life."""
POLL_SECONDS = 0.005
"""How soon the loader notices that the next stripe has been read."""

# Late, slow and silent ranks
LATE_FACTOR, LATE_SECONDS = 2.5, 0.003
"""A rank is late after this multiple of the time of the latest reply, plus those seconds."""
VOLLEY_SECONDS = 0.25
"""How long the quick way of sending waits for its first reply, before the ordinary way takes over."""
LOOK_SECONDS = 0.05
"""While no rank has answered, the master checks this often whether the time is up."""
SILENT_SECONDS, SILENT_FACTOR = 1.0, 3
"""A rank is silent after those seconds, plus this multiple of the time that its job should take."""
SLOW_FACTOR, SLOW_SECONDS = 1.25, 0.001
"""A rank is slow if it takes this much longer than the others would need with its work added to theirs."""
STRIKES = 3
"""A rank must be slow this often in a row to be left out, and as often quick to be used again."""
BRIEF_WORK = 2e9
"""A worker's main thread does this much itself, which spares two hand-overs between threads."""
ROUTES_KEPT = 8
"""Compiled routes that are kept, one for each recent pattern of late ranks."""

# Rebuilding
REBUILD_AFTER_SECONDS = 2.0
"""A shorter silence is usually a pause, and a rebuild sends all of A again."""
REBUILD_SHARE, REBUILD_TURN_SECONDS = 0.25, (0.05, 0.5)
"""If this share of the time since the last product is in that range or above, a rebuild works for so long."""
REBUILD_PAUSE = 1.0
"""After each stripe a rebuild rests for this multiple of its time, so most products meet an empty link."""
