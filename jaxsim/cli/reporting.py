"""One result, in each of the forms that were asked for: tables or JSON, CSV, and a picture."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsim.cli.display import print_json, print_note, print_tables, print_warning, summary_json
from jaxsim.cli.interrupts import written_files
from jaxsim.core.files import IMAGE_SUFFIXES, check_destination, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsim.estimates.summary import Summary


@dataclass(frozen=True)
class Outputs:
    """Making one checks its paths, before any work is done."""

    json: bool
    csv: Path | None = None
    plot: Path | None = None
    everything: bool = False

    def __post_init__(self) -> None:
        check_destination(self.csv, (".csv",))
        check_destination(self.plot, IMAGE_SUFFIXES)

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.csv, self.plot) if path]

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
        try:
            self.files(result.columns, figure)
        finally:  # a full disk must not cost the figures too
            if self.json:
                print_json({**facts, "notes": result.notes, **summary_json(result)})
            else:
                print_tables(heading, result.tables(self.everything))
            for note in result.notes:
                print_note(note)
            for warning in getattr(result, "warnings", ()):
                print_warning(warning)

    def files(
        self,
        columns: Callable[[], Mapping[str, list]],
        figure: Callable[[], "Figure"] | None = None,
    ) -> None:
        """Call it before printing, which a reader may hold up or cut short."""
        if self.csv:
            write_csv(self.csv, columns())
            written_files.append(self.csv)
        if self.plot and figure:
            from jaxsim.estimates.plots.figures import save_figure

            save_figure(figure(), self.plot)
            written_files.append(self.plot)
