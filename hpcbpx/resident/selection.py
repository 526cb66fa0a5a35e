"""Choose the columns of each stripe that a product uses, given the standing of the nodes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hpcbpx.resident.coding import Decoding, decoding_from
from hpcbpx.resident.health import Standing
from hpcbpx.resident.stored import Stored


@dataclass(frozen=True)
class Pick:
    """The part of one stripe that a product multiplies."""

    stored: Stored
    stripe: int
    symbols: dict[int, range]
    """For each column that is used, which of its symbols."""
    decoding: Decoding


def select(
    sections: Sequence[Stored], standings: Sequence[Standing], strengths: Sequence[int]
) -> tuple[list[Pick], list[range]]:
    """Returns the picks, and the vectors of the stripes that cannot be decoded.

    Lines on good nodes are always used. Each other line is replaced by the column whose node has the best
    standing, and then the least work for its `strength`, which is its number of usable ranks.
    """
    usable = {node for node, standing in enumerate(standings) if standing is not Standing.OUT}
    load: Counter[int] = Counter()
    begun = []
    for stored in sections:
        k = stored.section.coding.k
        for index, stripe in enumerate(stored.section.stripes):
            columns = stored.columns_on(index, usable)
            lines = [
                column
                for column in columns
                if column < k and standings[stripe.nodes[column]] is Standing.GOOD
            ]
            begun.append((stored, index, lines, [column for column in columns if column not in lines]))
            for column in lines:
                load[stripe.nodes[column]] += len(stripe.places[column])
    picks, undecodable = [], []
    for stored, index, chosen, others in begun:
        stripe, coding = stored.section.stripes[index], stored.section.coding
        ranked = sorted(
            (standings[node], column >= coding.k, load[node] / max(strengths[node], 1), column)
            for column, node in ((column, stripe.nodes[column]) for column in others)
        )
        while not (decoding := decoding_from(coding, frozenset(chosen), stripe.filled)) and ranked:
            chosen.append(ranked.pop(0)[-1])
        if decoding is None:
            undecodable.append(stripe.vectors)
            continue
        symbols = {}
        for column in chosen:
            whole = coding.columns[column]
            needed = [symbol for symbol in whole if symbol < stripe.filled or symbol in decoding.sources]
            if needed:
                symbols[column] = range(needed[0], needed[-1] + 1)
                if column in others:
                    load[stripe.nodes[column]] += len(symbols[column]) * stripe.width
        picks.append(Pick(stored, index, symbols, decoding))
    return picks, undecodable
