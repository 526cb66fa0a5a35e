"""Find the ranks to blame when a product fails verification.

The master knows V times its probes for sums, and so what each stored row times those probes must be.
"""

import numpy as np

from hpcbpx.numerics.verification import PLAIN_SLACK, allowed_error
from hpcbpx.resident.exchange import Attempt, Exchange
from hpcbpx.resident.store import Store


def culprits(store: Store, exchange: Exchange, attempt: Attempt, timeout: float) -> set[int]:
    """Sums are checked as they are. Dots cannot be, so the ranks are asked for the dots with the probes."""
    survey, coefficients = store.survey, attempt.coefficients
    probes = survey.sum_probes.astype(store.arithmetic.dtype)
    if coefficients is None:
        attempt = exchange.run(probes, False, timeout, [])
    expected = attempt.route.row_dots_for(survey.sum_sketch)
    allowed = (
        allowed_error(store.arithmetic, store.count, PLAIN_SLACK) * survey.sum_spread * store.inflation()
    )
    wrong = set()
    for task, answer in zip(attempt.route.tasks, attempt.answers, strict=True):
        own = expected[task.rows]
        if coefficients is None:
            error = np.abs(answer - own)
        else:
            norms = np.linalg.norm(coefficients[task.rows], axis=0)
            error = np.abs(probes.T @ answer - own.T @ coefficients[task.rows]) / np.where(
                norms > 0, norms, 1
            )
        if not (error <= allowed).all():
            wrong.add(task.rank)
    return wrong
