"""A product whose result goes to a file, for the command and for Python's `out=`."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any, Self

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.groups.product import FileUse, new_product
from hpcbpx.engine.product import Progress
from hpcbpx.errors import InputError, RunError
from hpcbpx.io.digest import digest_of
from hpcbpx.io.labels import Labelled, Labels
from hpcbpx.io.operands import Operand, split_spec
from hpcbpx.io.result import ResultFile
from hpcbpx.matrix import Matrix
from hpcbpx.options import Options

_OTHER_FORMATS = (".csv", ".jld2", ".mat", ".mtx", ".npy", ".npz", ".txt")


class FileJob:
    """Creating one checks everything, and opens the result's working files. Then `run` and `publish` it."""

    def __init__(
        self,
        coordinator: Coordinator,
        a: Matrix,
        b: Matrix,
        options: Options,
        output: str,
        *,
        overwrite: bool,
        resume: bool,
        warn: Callable[[str], None],
        use: FileUse,
    ) -> None:
        self._operands, self._options = {"a": a, "b": b}, options
        self._path, dataset = split_spec(output, must_exist=False)
        self._dataset = dataset or "/C"
        for x in (a, b):
            # An earlier result has as many columns as the operand, so it would be stacked without a word.
            if isinstance(x, Operand) and x.is_stack and self._path.resolve() in x.files:
                raise InputError(f"the pattern {x.label} matches the output {self._path}; change one of them")
        self.product = new_product(coordinator, a, b, options, use, warn)
        self.warnings = list(self.product.warnings)
        """Those that are known before the run."""
        if self._path.suffix.lower() in _OTHER_FORMATS:
            self.warnings.append(
                f"{self._path} is written as HDF5, whatever its name says; end the name in .h5"
            )
        first, labels = _fingerprint(a), _column_labels(a)
        self._fingerprints = {"a": first, "b": first if a is b else _fingerprint(b)}
        self._result = ResultFile(
            self._path,
            self._dataset,
            (self.product.shape.rows, self.product.shape.columns),
            self.product.arithmetic.result_type,
            overwrite=overwrite,
            resume=resume,
            job=self._identity(),
            labels=(labels, labels if a is b else _column_labels(b)),
        )
        self.already_finished = self._result.finished
        self.resumed = self._result.finished or self._result.resumed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._result.__exit__(*exception)

    def run(self, on_progress: Progress | None = None) -> None:
        self.product.run(self._result, on_progress)

    def publish(self, more_options: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the report. `more_options` are stored with the result, beside the product's own."""
        files = {key: x for key, x in self._operands.items() if isinstance(x, Operand)}
        if not self.already_finished and any(
            x.fingerprint() != self._fingerprints[key] for key, x in files.items()
        ):
            raise RunError("an operand's file changed during the run, so nothing was published; run again")
        for operand in files.values():
            operand.close()
        sources = {
            f"operand_{key}": f"{x.path}:{x.name}" if x.name else str(x.path) for key, x in files.items()
        }
        chosen = json.dumps(dataclasses.asdict(self._options) | dict(more_options))
        with self.product.phase("write"):
            self._result.publish({**sources, "options": chosen})
        return self.product.report() | {
            **{key: operand.label for key, operand in files.items()},
            "resumed": self.resumed,
            "output": f"{self._path}:/{self._dataset.lstrip('/')}",
        }

    def _identity(self) -> dict[str, str]:
        """All that the result depends on."""
        options = self._options
        identity = {f"input {key.upper()}": value for key, value in self._fingerprints.items()}
        identity |= {"--conjugate": str(options.conjugate), "--modulus": str(options.modulus)}
        if options.transforms:  # Otherwise the keys are left out, as in the checkpoints of earlier releases.
            identity |= {f"--{name}": str(getattr(options, name)) for name in ("center", "statistic", "fill")}
        return identity


def _fingerprint(matrix: Matrix) -> str:
    return matrix.fingerprint() if isinstance(matrix, Operand) else digest_of(matrix)


def _column_labels(matrix: Matrix) -> Labels | None:
    return matrix.column_labels() if isinstance(matrix, Labelled) else None
