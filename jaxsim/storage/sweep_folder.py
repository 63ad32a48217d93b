"""The run folder of a sweep, in which each chunk holds the figures of one point."""

import json
import warnings
from importlib import metadata
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np

from jaxsim.core.errors import InputError, shown
from jaxsim.decisions.sweeping.plan import PointFigures, SweepPlan
from jaxsim.models.queueing.recipes import measures_of
from jaxsim.storage.fingerprints import Fingerprint
from jaxsim.storage.folder import SWEEP, DamagedChunkError, Folder
from jaxsim.variates.stream import root_of

# These are named in a refusal, but their values would tell a reader nothing.
_UNSHOWN = {"key": "another key or seed", "grid": "another grid", "model": "another model"}


class SweepFolder:
    """Making one begins the folder, or checks that it holds this sweep. One that holds anything
    else is refused, and left as it is."""

    def __init__(self, path: Path, plan: SweepPlan) -> None:
        self._plan, request = plan, plan.request
        self._fields = [f"metric{at}" for at in range(len(request.metrics))]
        asked = list(request.metrics.values()), measures_of(plan.models[0])
        self._fingerprint = Fingerprint((plan.models, asked))
        identity = _identity(plan, self._fingerprint.digest)
        about: dict[str, object] = {
            "fields": [*self._fields, "facts"],
            "jaxsim_version": metadata.version("jaxsim-cftp"),
        }
        self._folder = Folder.open_or_create(path, {"holds": SWEEP, "sweep": identity, **about})
        for key, ours in identity.items():
            if (theirs := self._folder.manifest["sweep"].get(key)) != ours:
                self._refuse(_UNSHOWN.get(key, f"{key} {shown(theirs)}, not {shown(ours)}"))

    def finished(self) -> dict[int, PointFigures]:
        """The points that are stored whole."""
        found, stored = {}, set(self._folder.spans("chunk"))
        for index in range(len(self._plan.models)):
            if (span := (index, index + 1)) in stored:
                try:
                    found[index] = self._read(span)
                except DamagedChunkError:
                    path = self._folder.chunk_path(span)
                    warnings.warn(f"{path} was damaged, and is being redone", stacklevel=3)
        if found and not self._fingerprint.is_complete:
            self._require_same_figures(max(found), found[max(found)])
        return found

    def save(self, index: int, point: PointFigures) -> None:
        facts = json.dumps({"labels": point.labels, "rung": point.rung, "warnings": point.warnings})
        arrays = dict(zip(self._fields, point.figures, strict=True))
        self._folder.write((index, index + 1), arrays | {"facts": np.array(facts)})

    def finish(self) -> None:
        self._folder.remove_partial_files((0, len(self._plan.models)))

    def _read(self, span: tuple[int, int]) -> PointFigures:
        arrays = self._folder.read(span)
        facts = json.loads(str(arrays["facts"]))
        return PointFigures(
            figures=[arrays[name] for name in self._fields],
            labels=[tuple(names) for names in facts["labels"]],
            rung=facts["rung"],
            warnings=tuple(facts["warnings"]),
        )

    def _require_same_figures(self, index: int, stored: PointFigures) -> None:
        """A user's function may read values that have changed, so one point is done again."""
        for old, new in zip(stored.figures, self._plan.figures_at(index).figures, strict=True):
            rounding = 1e-6 * np.abs(old[np.isfinite(old)]).max(initial=0)
            if old.shape != new.shape or not np.allclose(old, new, 0, rounding, equal_nan=True):
                self._refuse("a model or a metric whose functions gave other figures")

    def _refuse(self, detail: str) -> NoReturn:
        raise InputError(
            f"{self._folder.path}: it holds a sweep with {detail}; use the same to resume it, or "
            "name a new folder"
        )


def _identity(plan: SweepPlan, digest: str) -> dict[str, object]:
    """What decides the figures, as plain JSON values. The kernel and the horizon do not."""
    request = plan.request
    percentile = request.percentile
    identity = {
        "key": np.asarray(root_of(request.key)).tolist(),
        "grid": [[name, values.tolist()] for name, values in request.axes.items()],
        "metrics": list(request.metrics),
        "n": request.n,
        "method": ", ".join(plan.methods),
        "stream": plan.stream,
        "gradient in": plan.smooth,
        "difference": plan.difference,
        "confidence": request.confidence,
        "within": None if request.within is None else float(request.within),
        "percentile": None if percentile is None else np.ravel(percentile).tolist(),
        "x64": bool(jax.config.read("jax_enable_x64")),
        "model": digest,
    }
    return json.loads(json.dumps(identity), parse_constant=str)
