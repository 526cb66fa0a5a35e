"""Every threshold of the groups, with its reason. Times are in seconds, and work is in multiplications."""

# Forming groups.
GROUP_NODES = 16
"""The size that `auto` aims at. It is that of the default code's widest stripe with two lost nodes."""
FEWEST_NODES = 24
"""Below this, `auto` is one group."""

# The size of a task. Early ones are large, since they read less. Late ones are small, so groups end together.
SHARE_OF_REST = 0.7
"""A task takes this much of its group's share of the work that is left, as its rate may be misjudged."""
LAST_TASK_SHARE = (0.2, 0.6)
"""It takes all, once that is such a part of the group's share of the job, as each task rereads operands."""
LAST_TASKS = 2.4
"""Within that range the part is this over the number of groups, since the job ends with the unluckiest."""
LAST_TASK_MARGIN = 1.05
"""And a little more, so that no sliver is left over for one more task."""
SMALL_TASKS_PER_GROUP = 24
SMALL_TASK_SECONDS = 0.15
"""The smallest task is a group's share of the job over the first, but takes at least the second."""
OVERSIZE = 1.15
"""A task may miss its size by this factor."""
CHOICES_PER_GROUP = 2
"""It is chosen from the front of the queue, among this many for each group."""
TALLNESS = 2
"""Tiles are cut to about this many rows for each column. All of a group's nodes read the tile's part of B."""
LARGE_TASK_SECONDS = 120.0
"""No task is meant to take longer, which bounds what is lost with a master or with the whole job."""
SPEED_RANGE = (0.125, 2.0)
"""Tasks follow a group's relative speed only so far, since one measurement can be far off."""
ASSUMED_RATE = 10e9
"""A rank's work per second, until a group has finished a task."""
RATE_MEMORY = 0.5
"""The weight that earlier tasks keep in a group's rate."""
SMALLEST_SIDE = 16
"""No tile is cut narrower, and no depth shorter."""
NARROW_SIDE = 256
"""Tiles narrower than this make slow GEMMs, so a deep product is split along the depth instead."""
SUMS_SHARE = 0.02
"""It is also split so if the partial sums that rank 0 receives are at most this share of the operands."""

# Backups: at the end, idle groups compute the task of a slow one too, and the first to finish counts.
BACKUP_GAIN = 1.25
"""The idle groups must be expected to be sooner by this factor."""
BACKUP_SECONDS = 0.1
"""And by this time, which covers the messages and the start of a round."""
FIRST_BACKUP_SECONDS = 1.0
"""In its place for a master's first task, in which it opens the files and touches fresh memory."""
PESSIMISM = 2.0
"""A task that is late by some time is expected to need this multiple of it still."""

# Masters.
HEARTBEAT_SECONDS = 0.2
"""A master with work in hand reports this often."""
MOST_HEARTBEATS = 20
"""Or less often, so that rank 0 hears no more than this many a second from all masters together."""
SILENT_SECONDS = 1.8
"""It is given up when its heartbeat is this late. The time doubles whenever one proves to have lived."""
LONGEST_SILENT_SECONDS = 30.0
LOADING_PATIENCE = 3
"""A new master that has answered gets this multiple, since loading its libraries can hold up its letters."""
REVIEW_SECONDS = 0.02
"""While a group is idle, rank 0 looks this often for a task to back up."""
