"""One result, in each of the forms that were asked for: tables or JSON, CSV, and a picture."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsim.cli.display import print_json, print_note, print_tables, print_warning, summary_json
from jaxsim.core.files import IMAGE_SUFFIXES, check_destination, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsim.estimates.summary import Summary


def announce(path: Path | None, suffixes: tuple[str, ...], otherwise: str = "") -> None:
    """Refuses a path that cannot be written, and says while there is time if it holds a file."""
    check_destination(path, suffixes, otherwise)
    if path and os.path.exists(path):
        print_note(f"{path} exists, and will be replaced when the run ends")


@dataclass(frozen=True)
class Outputs:
    """Making one checks its paths, before any work is done."""

    json: bool
    csv: Path | None = None
    plot: Path | None = None
    everything: bool = False

    def __post_init__(self) -> None:
        announce(self.csv, (".csv",))
        announce(self.plot, IMAGE_SUFFIXES)

    def summary(
        self,
        heading: str,
        result: "Summary",
        facts: Mapping[str, object],
        figure: Callable[[], "Figure"],
    ) -> None:
        if result.epsilon is not None:
            heading, facts = (
                f"{heading}; epsilon {result.epsilon:g}",
                {**facts, "epsilon": result.epsilon},
            )
        if self.json:
            print_json({**facts, "notes": result.notes, **summary_json(result)})
        else:
            print_tables(heading, result.tables(self.everything))
        for note in result.notes:
            print_note(note)
        for warning in getattr(result, "warnings", ()):
            print_warning(warning)
        self.files(result.columns, figure)

    def files(
        self,
        columns: Callable[[], Mapping[str, list]],
        figure: Callable[[], "Figure"] | None = None,
    ) -> None:
        if self.csv:
            write_csv(self.csv, columns())
        if self.plot and figure:
            from jaxsim.estimates.plots.figures import save_figure

            save_figure(figure(), self.plot)
