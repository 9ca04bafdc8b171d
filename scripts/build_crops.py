#!/usr/bin/env python3
"""Describe small crops of the Lomiri wallpapers with ResNet-18: a stand-in for Deep1M.

    python scripts/build_crops.py data/crops        # dataset=crops

As in Deep1B, a convolutional network's features are cut to 96 by PCA and scaled to length 1.
Needs what build_photos.py needs, and `pip install huggingface_hub`. The weights are
timm/resnet18.a1_in1k (Apache 2.0). Some of the photographs are CC BY-SA: the set is never shipped.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import torch
from build_photos import fetch_photos
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch.nn import functional

from catalyst_lit.files import atomic_write

SIZES = {"query": 5_000, "learn": 100_000, "base": 120_000}
WIDTH, CROP = 96, 32
SIDES = range(800, 3601, 400)  # each photograph is cut up at these sizes
LEAST_CONTRAST = 4  # in grey levels; flatter crops, of sky or wall, are all alike
IMAGENET_MEAN, IMAGENET_SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def crops_of(photo: Path) -> np.ndarray:
    """(n, 3, CROP, CROP) uint8. Crops of one size do not overlap."""
    image = cv2.imread(str(photo), cv2.IMREAD_COLOR_RGB)
    if image is None:
        sys.exit(f"{photo} is not a readable picture.")
    found = []
    for side in SIDES:
        down, across = (length * side // max(image.shape) // CROP for length in image.shape[:2])
        small = cv2.resize(image, (across * CROP, down * CROP), interpolation=cv2.INTER_AREA)
        tiles = small.reshape(down, CROP, across, CROP, 3).transpose(0, 2, 4, 1, 3)
        found.append(tiles.reshape(-1, 3, CROP, CROP))
    crops = np.vstack(found)
    return crops[crops.mean(1, dtype=np.float32).std((1, 2)) >= LEAST_CONTRAST]


def resnet18(weights: dict[str, torch.Tensor], crops: np.ndarray) -> np.ndarray:
    """The 512 pooled features of each crop."""

    def layer(x: torch.Tensor, conv: str, norm: str, stride: int = 1) -> torch.Tensor:
        kernel = weights[f"{conv}.weight"]
        x = functional.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        mean, variance = weights[f"{norm}.running_mean"], weights[f"{norm}.running_var"]
        scale, shift = weights[f"{norm}.weight"], weights[f"{norm}.bias"]
        return functional.batch_norm(x, mean, variance, scale, shift)

    mean, spread = (torch.tensor(of)[:, None, None] for of in (IMAGENET_MEAN, IMAGENET_SPREAD))
    x = ((torch.from_numpy(crops) / 255 - mean) / spread).to(memory_format=torch.channels_last)
    x = functional.max_pool2d(layer(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in (f"layer{stage}.{number}" for stage in (1, 2, 3, 4) for number in (0, 1)):
        halves = f"{block}.downsample.0.weight" in weights
        y = layer(x, f"{block}.conv1", f"{block}.bn1", 2 if halves else 1).relu()
        if halves:
            x = layer(x, f"{block}.downsample.0", f"{block}.downsample.1", 2)
        x = (x + layer(y, f"{block}.conv2", f"{block}.bn2")).relu()
    return x.mean((2, 3)).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--photos", type=Path, help="a folder that already holds the photographs")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder = args.photos or fetch_photos(Path(scratch))
        photos = sorted(folder.glob("*_by_*.jpg"))
        if not photos:
            sys.exit(f"{folder} holds none of the photographs (*_by_*.jpg).")
        crops = np.vstack([crops_of(photo) for photo in photos])
    needed = sum(SIZES.values())
    if len(crops) < needed:
        sys.exit(f"Only {len(crops)} crops; {needed} are needed.")

    crops = crops[np.random.default_rng(0).permutation(len(crops))[:needed]]
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    features = np.vstack([resnet18(weights, part) for part in np.array_split(crops, needed // 256)])
    parts = dict(zip(SIZES, np.split(features, np.cumsum([*SIZES.values()])[:-1]), strict=True))
    centre = parts["learn"].mean(0)
    axes = np.linalg.eigh(np.cov(parts["learn"].T))[1][:, ::-1][:, :WIDTH].astype(np.float32)
    for name, part in parts.items():
        rows = (part - centre) @ axes
        with atomic_write(args.out / f"{name}.npy") as file:
            np.save(file, rows / np.linalg.norm(rows, axis=1, keepdims=True))
        print(f"{args.out / name}.npy: {len(rows)} rows")


if __name__ == "__main__":
    main()
