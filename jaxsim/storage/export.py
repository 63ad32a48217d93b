"""Single files of samples, as `.npz` or `.csv`, streamed in constant memory."""

import csv
import io
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from jaxsim.core.fields import column_names, state_columns, state_fields
from jaxsim.core.files import atomic_write, csv_text
from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples

SUFFIXES = (".npz", ".csv")
NPZ_VERSION = 1

Writer = Callable[[Samples], None]


@contextmanager
def sample_file(
    path: Path, model: Model, count: int, stream: int, epsilon: float | None = None
) -> Iterator[Writer]:
    """A function to call on each chunk in turn. `path` changes only when all `count` are in."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".csv":
            yield _csv_writer(file, model)
        else:
            facts: dict[str, float] = {"format_version": NPZ_VERSION, "stream_version": stream}
            if epsilon is not None:
                facts["epsilon"] = epsilon
            with _npz_writer(file, model, count, facts, path.parent) as write:
                yield write


def _csv_writer(file: IO[bytes], model: Model) -> Writer:
    def write(chunk: Samples) -> None:
        fields, text = state_fields(chunk.states), io.StringIO()
        rows = csv.writer(text, lineterminator="\n")
        if file.tell() == 0:
            rows.writerow(map(csv_text, column_names(fields, model.columns())))
        rows.writerows(zip(*(column.tolist() for column in state_columns(fields)), strict=True))
        file.write(text.getvalue().encode())

    return write


@contextmanager
def _npz_writer(
    file: IO[bytes], model: Model, count: int, facts: dict[str, float], scratch: Path
) -> Iterator[Writer]:
    """A zip file is written one member at a time, so all but the first go to temporary files."""
    with zipfile.ZipFile(file, "w") as archive, ExitStack() as cleanup:
        sinks: dict[str, IO[bytes]] = {}

        def member(name: str) -> IO[bytes]:
            return archive.open(f"{name}.npy", "w", force_zip64=True)

        def write(chunk: Samples) -> None:
            for name, values in (state_fields(chunk.states) | {"horizon": chunk.horizon}).items():
                if name not in sinks:
                    sink = tempfile.TemporaryFile(dir=scratch) if sinks else member(name)  # noqa: SIM115
                    sinks[name] = cleanup.enter_context(sink)
                    shape = (count, *values.shape[1:])
                    header = {"descr": values.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(sink, header)
                sinks[name].write(np.ascontiguousarray(values).data)

        yield write
        first, *waiting = sinks
        sinks[first].close()
        for name in waiting:
            sinks[name].seek(0)
            with member(name) as target:
                shutil.copyfileobj(sinks[name], target)
        columns = np.array(model.columns(), str)
        for name, value in (facts | {"columns": columns}).items():
            with member(name) as target:
                np.lib.format.write_array(target, np.asarray(value))
