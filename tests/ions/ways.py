"""Every way to ask for an ion's image, each with what it warned of."""

import io
import warnings
from contextlib import contextmanager

import numpy as np
import tifffile

import msifs
from tests import oracles
from tests.release import public
from tests.writers import imzml, ions

ORBITRAP = imzml.cv("MS:1002523", "Q Exactive HF")
FTICR = imzml.cv("MS:1000079", "fourier transform ion cyclotron resonance mass spectrometer")
PC, PC_MZ = "C42H82NO8P [M+H]+", 760.58508
MASSES = np.sort(np.r_[ions.SPECIES[:7], PC_MZ])
AT = int(np.searchsorted(MASSES, PC_MZ))
HEIGHT = 1000.0 * (AT + 1)


def precise(path, shift=2.5, species=MASSES, polarity=None, **how):
    """An Orbitrap run whose scatter is far less than its error."""
    spectra = ions.centroids(species, **{"jitter": 0.3, "shift": shift, "noise": 40} | how)
    for each in spectra:
        each.terms = ions.POLARITY.get(polarity, "")
    return imzml.write(path, spectra, instrument=ORBITRAP)


@contextmanager
def caught():
    """Gives a list that has the texts afterwards."""
    texts = []
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", msifs.MsifsWarning)
        yield texts
    texts += [str(each.message) for each in found if each.category is msifs.MsifsWarning]


def listed(folder, text):
    (path := folder / "list.csv").write_text(text)
    return path


def drawn(figure):
    return [axes.images[0].get_array().filled(np.nan) for axes in figure.axes if axes.images]


def _from_query(dataset, what):
    image = tifffile.imread(io.BytesIO(public.stored(dataset, f"query/{what}.tif")))
    assert dataset.metadata  # any call gives the warnings that are due
    return image


def _from_workbench(path, what):
    from msifs.app.napari.opening import open_session
    from msifs.app.napari.session import Subject

    session = open_session(path, {})
    found = session.settled(Subject(session.ion_at(what, None)), values := session.blank())
    for window in found.ion.own.values():
        if window.doubt:
            assert window.doubt in session.remarks(found)[0]
            warnings.warn(window.doubt, msifs.MsifsWarning, stacklevel=1)
    session.live.engine.close()
    return values


def ways(path, what, folder):
    """By name, a function that gives the image."""

    def opened(use, **options):
        with msifs.open(path, **options) as dataset:
            return use(dataset)

    def as_target(use):
        return opened(use, targets=listed(folder, f"{'formula' if isinstance(what, str) else 'mz'}\n{what}\n"))

    def saved(dataset):
        dataset.save_image(folder / "ion.tif", what, overwrite=True)
        return tifffile.imread(folder / "ion.tif")

    def as_reference(dataset):
        with msifs.open(path) as plain:
            total = plain.ion_image(600, da=500)
        with np.errstate(divide="ignore"):
            return np.nan_to_num(total / dataset.ion_image(600, da=500), posinf=0)

    return {
        "ion_image": lambda: opened(lambda ds: ds.ion_image(what)),
        "ion_images": lambda: opened(lambda ds: ds.ion_images([what, what])[1]),
        "Ion": lambda: opened(lambda ds: ds.ion_image(ds.ion(what))),
        "save_image": lambda: opened(saved),
        "query": lambda: opened(lambda ds: _from_query(ds, what)),
        "plot": lambda: opened(lambda ds: drawn(ds.plot(what))[0]),
        "table": lambda: as_target(lambda ds: ds.to_anndata().X),
        "images/peaks": lambda: as_target(lambda ds: ds.metadata and oracles.array(ds.store, "images/peaks/s0")[:]),
        "normalize_to": lambda: opened(as_reference, normalize_to=what),
        "workbench": lambda: _from_workbench(path, what),
    }
