"""The counts of some transitions in each pixel, as spectra of one point."""

from pathlib import Path
from typing import Any

import numpy as np

from msifs.readers.description import Description
from msifs.readers.protocol import Batch


class Monitored:
    def __init__(
        self,
        format: str,
        path: Path,
        files: list[Path],
        x: np.ndarray,
        y: np.ndarray,
        pairs: np.ndarray,
        values: np.ndarray,
        **rest: Any,
    ) -> None:
        """Each count has its pixel, and a row of its precursor and product."""
        self._values, self._products, count = values, pairs[:, 1], len(values)
        self.description = Description(
            format,
            path,
            files,
            x,
            y,
            np.ones(count, np.int64),
            profile=False,
            law="constant",
            instrument="a triple quadrupole",
            ms_level=np.full(count, 2, np.int8),
            isolation=np.column_stack([np.arange(count), pairs[:, 0], pairs[:, 0]]),
            precursor=pairs[:, 0],
            product=self._products,
            **rest,
        )

    def read(self, spectra: np.ndarray) -> Batch:
        return Batch.of(np.ones(len(spectra), np.int64), self._products[spectra], self._values[spectra])
