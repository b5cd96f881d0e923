"""`msifs.open_study`: the datasets in a folder, with one list of peaks and one table."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msifs.base import progress
from msifs.base.options import Options
from msifs.dataset import Dataset
from msifs.dataset_or_study import Front, StrPath, answer
from msifs.registration import as_text
from msifs.samples.sections import Sections

if TYPE_CHECKING:
    import anndata
    import pandas

    from msifs.samples.joint_table import JointTable


@progress.shown()
def open_study(folder: StrPath, **options: Any) -> "Study":
    """Open every dataset in a folder, at any depth and of any mix of formats, with the options of `msifs.open`."""
    (sections := Sections.of_study(folder, Options.of(as_text(options)))).say_warnings()
    return Study(sections)


class Study(Mapping[str, Dataset], Front):
    """Names to datasets, which share one memory budget. `errors` says why any were left out."""

    def __init__(self, sections: Sections) -> None:
        self._sections, self.errors = sections, sections.errors
        self._datasets = {name: Dataset(handle) for name, handle in sections.handles.items()}

    def __getitem__(self, name: str) -> Dataset:
        if name not in self._sections.handles:
            raise KeyError(self.errors.get(name) or f"{name} is not among the datasets: {', '.join(self)}")
        return self._datasets[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sections)

    def __len__(self) -> int:
        return len(self._sections)

    def __repr__(self) -> str:
        return f"<msifs.Study {self._sections.path.name}: {', '.join(self)}>"

    @answer
    def peaks(self) -> "pandas.DataFrame":
        """One list for all datasets, as `Dataset.peaks` gives it. Where polarities differ, a column says which."""
        return self._table().peaks()

    @answer
    def to_anndata(self) -> "anndata.AnnData":
        """All pixels by `peaks()`, with `obs["dataset"]`. What a dataset did not measure is NaN."""
        return self._table().to_anndata()

    @answer
    def export(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write `to_anndata()` as .h5ad, .csv or .parquet, a part at a time."""
        from msifs.outlets.export import export_table

        export_table(
            self._sections.sources, lambda: self._table().streamed(), target := Path(path).expanduser(), overwrite
        )
        return target

    @answer
    def means(self, tissue: bool = True, region: str | int | None = None) -> "anndata.AnnData":
        """Samples by `peaks()`: each one's mean over its pixels on the `tissue`, and in the named `region`."""
        from msifs.samples.sample_means import Means

        return Means(self._sections, tissue, region).to_anndata()

    @answer
    def compare(
        self,
        by: str,
        first: Any,
        second: Any,
        subject: str | None = None,
        block: str | None = None,
        tissue: bool = True,
        region: str | int | None = None,
    ) -> "pandas.DataFrame":
        """`peaks()` in two groups of the sheet's column `by`, by ascending `p`. The fold change is first over second.

        Samples of one `subject` are averaged, unless it is in both groups, which pairs them. `block` is a batch.
        """
        from msifs.samples.groups import Comparison, Question

        return Comparison(self._sections, Question(by, first, second, subject, block, tissue, region)).table

    def _table(self) -> "JointTable":
        from msifs.samples.joint_table import JointTable

        return JointTable(self._sections)
