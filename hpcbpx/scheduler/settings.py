"""Every threshold of the scheduler, with its reason.

Times are in seconds. Work has one unit, a floating-point operation of a large GEMM, so that a rate turns
any work into a time.
"""

# What things cost.
WORK_PER_BYTE = 16
"""A core copies a byte in about the time of this many operations."""
WORK_PER_JOB = 5e6
"""An order and its reply take a quarter of a millisecond, however small the job."""
ASSUMED_RATE = 20e9
"""Work per second, until a worker has answered. It is a modest core's, so nobody looks late at first."""
RATE_MEMORY = 0.7
"""The weight that earlier batches keep in a worker's rate. A change of speed shows after a few batches."""
LINK_MEMORY = 0.9
"""The same for the pace of the master's link, whose samples are more numerous and vary more."""

# The size of a batch. Early ones are large, for fast GEMMs. Late ones are small, so workers end together.
QUEUE_DEPTH = 2
"""A worker has its next batch in hand when it finishes one."""
SHARE_OF_REST = 0.5
"""A batch takes this much of its worker's share of the work that is left, as its rate may be misjudged."""
SMALL_BATCHES_PER_WORKER = 6
"""The smallest batch is a worker's share of the round over this, but within SMALL_BATCH_RANGE."""
SMALL_BATCH_RANGE = (5e7, 1.2e9)
"""Below the first, messages cost more than the GEMM. At the second, a GEMM has its full speed."""
LARGE_BATCH = 32e9
LARGE_BATCH_SECONDS = 1.5
"""A batch has at most the greater of these sizes, which bounds what is redone when a worker is lost."""
LONE_WORKER_BATCH = 8 * LARGE_BATCH
"""A lone worker cannot be replaced, and its BLAS may have many cores."""
SPEED_RANGE = (0.25, 2.0)
"""Batches follow a worker's relative speed only so far, since one measurement can be far off."""
OVERSIZE = 1.25
"""A batch may pass its size by this factor, since the remainder of a share would be a thin GEMM."""
CUT_MARGIN = 0.8
"""A share that is too large even so is cut to this part of the limit, which undoes OVERSIZE."""

# When a worker is late.
LATE_SHARE = 0.3
"""A batch is late once it has overrun its expected time by this share. Less is ordinary noise."""
SLOWER_THAN_TYPICAL = 1.25
"""A batch is also late if a typical worker would finish it sooner by this factor, starting now."""
LATE_SECONDS = 0.001
"""Added to both of those limits, so that a tiny batch is not late for the delay of a message."""
PESSIMISM = 2.0
"""A worker that is late by some time is expected to need this multiple of it still."""
JITTER_SECONDS = 0.02
"""An operating system may hold up a healthy rank for this long."""
TRANSFER_SECONDS = 0.05
"""Transfers overtake each other within this time, so none is overdue sooner."""
COPY_PATIENCE, LINK_PATIENCE = 4, 2
"""A transfer is overdue after these multiples of a copy's time and of its time at the link's recent pace."""
SILENT_SECONDS = 1.0
"""A worker is silent once it is this late. Garbage collection and page faults pause it for less."""
FAR_BEHIND = 3
"""A worker is far behind if its jobs take this multiple of a typical worker's time, and SILENT_SECONDS."""
SHORT_BACKLOG_SECONDS = 0.1
"""While all workers answer, one may idle this long before it takes over another node's data."""
PARITY_BACKLOG_SECONDS, SLOW_WORKER = 0.1, 0.5
"""Where nodes read files and one has under half the usual rate, nobody waits for a longer backlog."""

# Streamed rounds, in which pieces travel in slices and pass from node to node.
SLICE_BYTES, SLICE_SECONDS = 4 << 20, 0.02
"""A slice has the greater of these sizes. So a stuck one is soon noticed, yet its messages cost little."""
MOST_SLICES, SLICES_ON_ALL_NODES = 16, 128
"""A piece has at most this many slices, and that many over the number of nodes, to spare the master."""
MASTER_WINDOW, NODE_WINDOW, SLOW_WINDOW = 5, 3, 1
"""The slices under way on a link. Enough keep it busy while replies travel; more would delay the orders."""
PREFETCH = 0.3
"""A node fetches the pieces for this share of its work ahead, so that it never waits for a large one."""
SEARCHED_NODES = 8
"""One search for a sender or a receiver compares this many, which bounds its time on a large cluster."""
LINK_SAMPLES, LEAST_MEASURED_BYTES = 8, 256 << 10
"""A link's rate comes from this many transfers of at least that size. Smaller ones measure only latency."""
ASSUMED_LINK_RATE = 100e6
"""Bytes per second, until a link is measured. It is 1 Gbit/s, so that no slice looks overdue at first."""
SLOW_LINK = 1 / 3
"""A link is slow below this share of the median. Healthy ones differ by half, since they share senders."""
BUSY_LINK = 0.75
"""A link at this share of the median rate is full, so the other end is not to blame for a slice's delay."""
SLICE_PATIENCE = 3
"""A slice is overdue after this multiple of its expected time."""
MASTER_SUMMING_RATE = 2e9
"""Bytes of sources per second that the master sums into a coded block, beside its other work."""

# Reviews, in which the scheduler looks for late batches and for work for idle workers.
REVIEW_SECONDS_RANGE = (5e-4, 0.05)
REVIEW_SHARE = 0.02
"""Reviews are this share of the round's age apart, within that range, so a late one costs little."""
REVIEW_SECONDS_PER_WORKER, REVIEW_SECONDS_PER_CELL, FREE_WORKERS = 2.5e-4, 1e-5, 8
"""On a large cluster they are further apart, so that they take about a tenth of the master's time."""
SEARCHERS = 16
"""Only this many idle workers look for other nodes' work in one review, as each search takes milliseconds."""
LONGEST_DELAY = 1e6
"""A cell that would never be complete counts as this late, so that the cost of fetching can break ties."""
SEARCHED_CELLS = 48
"""One search looks at this many cells, which is enough to find one whose pieces the node has."""

# Wrong answers.
MOST_REJECTIONS, REJECTIONS_PER_RANK = 3, 2
"""A cell may fail verification this often, and that much more for each rank that erred. Then the job ends."""
MOST_NAMED = 8
"""An error names this many nodes, so that it stays readable."""
