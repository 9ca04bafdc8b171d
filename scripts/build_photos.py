#!/usr/bin/env python3
"""Compute SIFT descriptors of Debian's Lomiri wallpapers.

    python scripts/build_photos.py full data/photos
    python scripts/build_photos.py sample catalyst_lit/vectors/sample

`full` is the benchmark set (dataset=photos_full), from all 19 photographs. Some of those are
CC BY-SA, so it is never shipped. `sample` is the bundled set, from four under CC BY 4.0.
Needs `pip install opencv-python-headless`, and apt (after `apt-get update`) or --photos.
OpenCV's descriptors vary a little with the CPU: compare methods on the files of one build.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

from catalyst_lit.files import atomic_write

DEBIAN_PACKAGES = ("lomiri-wallpapers-16.04", "lomiri-wallpapers-20.04")
MAX_SIDE = 3200
SETS = {
    "full": (("",), {"query": 10_000, "learn": 290_000, "base": 500_000}),
    "sample": (
        ("life_", "picosdeeuropa_", "aitzgorri_", "Picture_0B_"),
        {"query": 4_000, "learn": 72_000, "base": 48_000},
    ),
}


def fetch_photos(scratch: Path, packages: tuple[str, ...] = DEBIAN_PACKAGES) -> Path:
    """Unpack the wallpaper packages into `scratch`; return the folder of the photographs."""
    if not shutil.which("apt-get"):
        sys.exit(f"apt-get is missing. Unpack {' and '.join(packages)}, then pass --photos.")
    if subprocess.run(["apt-get", "download", *packages], cwd=scratch).returncode:
        sys.exit("The wallpaper packages did not download. Run `apt-get update` and try again.")
    for archive in scratch.glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", archive, scratch], check=True)
    return scratch / "usr/share/backgrounds"


def sift(photo: Path) -> np.ndarray:
    """(n, 128) uint8 descriptors. The low contrast threshold gives several times the usual count."""
    image = cv2.imread(str(photo), cv2.IMREAD_GRAYSCALE)
    if image is None:
        sys.exit(f"{photo} is not a readable picture.")
    if max(image.shape) > MAX_SIDE:
        shrink = MAX_SIDE / max(image.shape)
        image = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    found = cv2.SIFT.create(contrastThreshold=0.01).detectAndCompute(image, None)[1]
    return np.asarray([] if found is None else found, np.uint8).reshape(-1, 128)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", choices=SETS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--photos", type=Path, help="a folder that already holds the photographs")
    args = parser.parse_args()
    prefixes, sizes = SETS[args.set]

    with tempfile.TemporaryDirectory() as scratch:
        folder = args.photos or fetch_photos(Path(scratch))
        photos = [p for p in sorted(folder.glob("*_by_*.jpg")) if p.name.startswith(prefixes)]
        if not photos:
            sys.exit(f"{folder} holds none of the photographs (*_by_*.jpg).")
        rows = np.unique(np.vstack([sift(photo) for photo in photos]), axis=0)
    if len(rows) < sum(sizes.values()):
        sys.exit(f"Only {len(rows)} descriptors; {sum(sizes.values())} are needed.")

    order = np.random.default_rng(0).permutation(len(rows))
    for name, size in sizes.items():
        with atomic_write(args.out / f"{name}.npy") as file:
            np.save(file, rows[order[:size]])
        order = order[size:]
        print(f"{args.out / name}.npy: {size} rows")


if __name__ == "__main__":
    main()
