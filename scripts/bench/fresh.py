"""Ion images in a fresh process, by msifs or M2aia. It runs as a file, since M2aia has an environment of its own.

python fresh.py msifs|M2aia SOURCE OUT.npz PPM MZ...
"""

import sys
import time

import numpy as np


def _msifs(source, ppm):
    import msifs

    dataset = msifs.open(source)

    def settle():
        while dataset._engine.status()["index"] == "being built":
            time.sleep(0.02)

    return lambda mz: dataset.ion_image(mz, ppm), settle


def _m2aia(source, ppm):
    import m2aia

    reader = m2aia.ImzMLReader(source, pooling="Sum")
    return lambda mz: reader.GetArray(mz, mz * ppm * 1e-6)[0], lambda: None


def main(library, source, out, ppm, first, *others):
    image, settle = {"msifs": _msifs, "M2aia": _m2aia}[library](source, float(ppm))
    images, times = [image(float(first))], []
    shown = time.monotonic()  # all processes share this clock
    settle()
    for mz in map(float, others):
        start = time.perf_counter()
        images.append(image(mz))
        times.append(time.perf_counter() - start)
    np.savez(out, shown=shown, times=times, images=images)


if __name__ == "__main__":
    main(*sys.argv[1:])
