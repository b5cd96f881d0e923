import numpy as np

import msifs


def indexed(path, **options):
    engine = msifs.open(path, index="always", **options)._engine
    if survey := engine._router.survey.start():
        engine._router.passes.wait(survey)
    return engine


def is_ready(engine):
    return engine._router.builder.status == "ready"


def in_pieces(engine, count=12):
    cuts = np.linspace(0, len(engine.axis), count + 1).astype(int)
    return np.concatenate([engine.bins.images(first, last) for first, last in zip(cuts, cuts[1:], strict=False)])


def by_rows(engine):
    return engine.bins.spectra(np.arange(len(engine.pixels))).T
