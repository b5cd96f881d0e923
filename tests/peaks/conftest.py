import pytest

import msifs
from tests.writers import imzml


@pytest.fixture
def opened(tmp_path):
    datasets = []

    def open_(spectra, label=imzml.CENTROID, shared=False, **options):
        path = imzml.write(tmp_path / f"{len(datasets)}.imzML", spectra, content=label, shared=shared)
        datasets.append(msifs.open(path, **options))
        return datasets[-1]

    yield open_
    for each in datasets:
        each.close()
