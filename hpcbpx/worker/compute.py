"""Carry out a worker's computations in its node's memory."""

import traceback

import numpy as np

from hpcbpx.errors import InputError
from hpcbpx.host import scratch
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.numerics.floats import multiply_rows
from hpcbpx.numerics.sparse_product import multiply
from hpcbpx.protocol.messages import (
    HEADER_BYTES,
    LONGEST_FAILURE,
    Apply,
    Computation,
    Encode,
    Factor,
    Multiply,
    Read,
    Status,
    array_at,
    new_message,
    values_at,
)


def failure_text(error: Exception) -> str:
    """What the master is told of an exception: its traceback, whose last line names it."""
    said = " ".join(str(error).split())[: LONGEST_FAILURE // 8]
    if isinstance(error, InputError):  # bad input is the user's to mend, and needs no traceback
        return said
    try:
        frames = "".join(traceback.format_tb(error.__traceback__))
    except MemoryError:
        frames = ""
    return f"Traceback (most recent call last):\n{frames}{type(error).__name__}: {said}".removesuffix(": ")


def _failure_payload(error: Exception) -> np.ndarray:
    data = failure_text(error).encode(errors="replace")[-LONGEST_FAILURE:]
    payload = new_message(len(data))[HEADER_BYTES:]
    payload[:] = np.frombuffer(data, np.uint8)
    return payload


def execute(job: Computation, memory: np.ndarray, threads: int = 1) -> tuple[Status, np.ndarray | None]:
    """Return the outcome and its payload, a view that starts `HEADER_BYTES` into its base."""
    try:
        match job:
            case Read():
                job.fill(array_at(job.target, memory))
            case Encode():
                sources = [array_at(source, memory) for source in job.sources]
                job.encoding.run(job.arithmetic, array_at(job.target, memory), sources, threads)
            case Apply():
                return Status.DONE, _apply(job, memory)
            case Multiply() if job.destinations:
                for pairs, product in zip(job.products, job.destinations, strict=True):
                    _sum_products(job.arithmetic, pairs, memory, product, threads)
            case Multiply():
                return Status.DONE, _multiply(job, memory, threads)
    except Exception as error:
        return Status.FAILED, _failure_payload(error)
    return Status.DONE, None


def _apply(job: Apply, memory: np.ndarray) -> np.ndarray:
    dtype, (given, answered) = np.dtype(job.type_code), job.shapes
    payload = new_message(job.answer_bytes)[HEADER_BYTES:]
    runs = [np.ndarray((count, job.length), dtype, memory, offset) for offset, count in job.runs]
    multiply_rows(
        runs, np.ndarray(given, dtype, job.vectors), job.sums, payload.view(dtype).reshape(answered)
    )
    return payload


def _multiply(job: Multiply, memory: np.ndarray, threads: int) -> np.ndarray:
    arithmetic = job.arithmetic
    payload = new_message(job.answer_bytes)[HEADER_BYTES:]
    rest = payload.view(arithmetic.symbol_type)
    for pairs, (rows, columns) in zip(job.products, job.shapes, strict=True):
        product, rest = rest[: rows * columns].reshape(rows, columns), rest[rows * columns :]
        _sum_products(arithmetic, pairs, memory, product, threads)
    return payload


def _sum_products(
    arithmetic: Arithmetic,
    pairs: list[tuple[Factor, Factor]],
    memory: np.ndarray,
    total: np.ndarray,
    threads: int,
) -> None:
    (a, b), *others = pairs
    multiply(arithmetic, values_at(a, memory), values_at(b, memory), total, threads)
    for a, b in others:
        term = scratch.empty(total.shape, total.dtype)
        multiply(arithmetic, values_at(a, memory), values_at(b, memory), term, threads)
        arithmetic.add(total, term)
