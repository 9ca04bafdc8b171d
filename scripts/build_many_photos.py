#!/usr/bin/env python3
"""Compute ten million SIFT descriptors of Debian's wallpapers: a stand-in for BigANN.

    python scripts/build_many_photos.py data/photos10m        # dataset=photos10m

Each of about 45 pictures is seen from several slants, and every other view is mirrored. A spot of a
picture thus gives several descriptors that are alike. So the pictures are cut into tiles, and all
views of a tile go to one split: no query has a view of itself in the base or among the learn rows.

Needs what build_photos.py needs. Some of the pictures are CC BY-SA or GPL: the set is never shipped.
"""

import argparse
import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cv2
import numpy as np
from build_photos import DEBIAN_PACKAGES, MAX_SIDE, fetch_photos

from catalyst_lit.files import atomic_write

PACKAGES = (*DEBIAN_PACKAGES, "mate-backgrounds", "plasma-workspace-wallpapers")
PICTURES = (
    "backgrounds/*_by_*.jpg",
    "backgrounds/mate/nature/*.jpg",
    "backgrounds/mate/abstract/Elephants_3840x2160.jpg",
    "wallpapers/*/contents/images/2560x1600.jpg",
)
SIZES = {"query": 10_000, "learn": 900_000, "base": 10_000_000}
SHARES = (0.03, 0.09, 0.88)  # of the tiles
TILE = 128  # pixels
SLANT = 2.0  # one direction is so many times as long as the other
TURN = 180 * (math.sqrt(5) - 1) / 2  # degrees between two views' directions; none comes twice
MOST_VIEWS = 24


def describe(picture: Path, number: int, view: int) -> tuple[np.ndarray, np.ndarray]:
    """The descriptors of one view, and the split that each belongs to."""
    cv2.setNumThreads(1)
    image = cv2.imread(str(picture), cv2.IMREAD_GRAYSCALE)
    if image is None:
        sys.exit(f"{picture} is not a readable picture.")
    shrink = min(1, MAX_SIDE / max(image.shape))
    image = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    height, width = image.shape
    turn = cv2.getRotationMatrix2D((0, 0), TURN * view, 1)[:, :2]
    stretch = math.sqrt(SLANT if view else 1)
    slant = turn.T @ np.diag([stretch, 1 / stretch]) @ turn @ np.diag([(-1) ** view, 1])
    corners = np.array([[0, 0], [width, 0], [0, height], [width, height]]) @ slant.T
    shift, size = -corners.min(axis=0), np.ptp(corners, axis=0).astype(int)
    seen = cv2.warpAffine(image, np.c_[slant, shift], size.tolist(), flags=cv2.INTER_CUBIC)
    points, rows = cv2.SIFT.create(contrastThreshold=0.01).detectAndCompute(seen, None)
    spots = (np.reshape([p.pt for p in points], (-1, 2)) - shift) @ np.linalg.inv(slant).T
    inside = ((spots > TILE / 8) & (spots < np.array([width, height]) - TILE / 8)).all(axis=1)
    tiles = np.random.default_rng(number).choice(len(SIZES), (MAX_SIDE // TILE,) * 2, p=SHARES)
    across, down = (spots[inside] // TILE).astype(int).T
    rows = np.asarray([] if rows is None else rows, np.uint8).reshape(-1, 128)
    return rows[inside], tiles[across, down]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    args = parser.parse_args()

    found: dict[str, list[np.ndarray]] = {name: [] for name in SIZES}
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        folder = fetch_photos(Path(scratch), PACKAGES).parent
        pictures = [path for pattern in PICTURES for path in sorted(folder.glob(pattern))]
        for view in range(MOST_VIEWS):
            views = [view] * len(pictures)
            for rows, splits in pool.map(describe, pictures, range(len(pictures)), views):
                for split, name in enumerate(SIZES):
                    found[name].append(rows[splits == split])
            counts = {name: sum(map(len, parts)) for name, parts in found.items()}
            print(f"{view + 1} views of {len(pictures)} pictures: {counts}", flush=True)
            if all(counts[name] >= size for name, size in SIZES.items()):
                break
        else:
            sys.exit(f"The pictures give too few descriptors; {SIZES} are needed.")

    for name, size in SIZES.items():
        rows = np.vstack(found.pop(name))
        with atomic_write(args.out / f"{name}.npy") as file:
            np.save(file, rows[np.random.default_rng(0).permutation(len(rows))[:size]])
        print(f"{args.out / name}.npy: {size} rows")


if __name__ == "__main__":
    main()
