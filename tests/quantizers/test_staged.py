"""Two stages: every kernel beside its NumPy twin. It trains nothing, so that sanitizers can run it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, set_kernel
from catalyst_lit.building.staged.stages import BENDS, REACHES
from catalyst_lit.quantizers.staged.calibration import CalibrationEntry, CalibrationTable
from catalyst_lit.quantizers.staged.centroids import ByteCentroids
from catalyst_lit.quantizers.staged.stages import TOP_LEVEL, FirstStage, SecondStage
from catalyst_lit.vectors.splits import SAMPLE

DATA = Path(__file__).parents[1] / "data" / "v9"
ROWS = np.load(SAMPLE / "base.npy")[:2100, :40].astype(np.float32)


@pytest.fixture(autouse=True)
def usual_kernel():
    yield
    set_kernel(None)


def on_each_kernel(action):
    results = []
    for kernel in available_kernels():
        set_kernel(kernel)
        results.append(action())
    return results


def gaussian(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def second_stage(depths):
    reaches = REACHES[np.asarray(depths, int) - 1]
    return SecondStage(depths, reaches / TOP_LEVEL, BENDS, reaches, np.ones(len(depths)))


@pytest.mark.parametrize("dim", [1, 7, 33, 530])
def test_every_kernel_gives_the_same_stages_and_cells(dim):
    random = np.random.default_rng(dim)
    rows = gaussian(21, dim) * np.float32([0, 1e-9, 1e9, *[1] * 18])[:, None]
    first = FirstStage(8, random.integers(16, size=dim), gaussian(dim, 16), random.random(dim))
    second = second_stage([8, *random.integers(9, size=dim - 1)])
    cells = ByteCentroids.near(gaussian(70, dim)[::-1])

    def everything():
        codes = first.encode(rows), second.encode(rows)
        points = first.points(codes[0]), second.points(codes[1])
        return (
            *codes,
            *points,
            cells.products(rows),
            first.encode(rows[5:6]),
            second.encode(rows[5:6]),
        )

    expected, *others = on_each_kernel(everything)
    for found in others:
        for own, wanted in zip(found, expected, strict=True):
            assert_array_equal(own, wanted)
    assert_array_equal(expected[-2][0], expected[0][5])  # whatever the batch
    assert_array_equal(expected[-1][0], expected[1][5])
    exact = rows[3:] @ cells.points().T
    assert_allclose(expected[4][3:], exact, atol=2e-3 * exact.std())


# In dB, the best that rounding each value of a Gaussian by itself can do (Lloyd and Max).
@pytest.mark.parametrize(("depth", "alone"), [(1, 4.4), (2, 9.3), (4, 20.2), (6, 31.9), (8, 43.8)])
def test_the_second_stage_beats_rounding_each_value(depth, alone):
    stage, rows = second_stage([depth] * 256), gaussian(60, 256)
    error = np.square(stage.points(stage.encode(rows)) - rows).mean()
    assert alone + 0.7 < -10 * np.log10(error) < 6.03 * depth


def filled(name):
    """In three parts, with removed rows. Its calibration table probes, although it has so few rows."""
    model = Index.load(DATA / f"{name.removesuffix(' partitioned')}.index").model
    calibration = CalibrationTable(
        2000, 0.8, [CalibrationEntry(0.5, 100, 12), CalibrationEntry(0.9, 500, 40)]
    )
    index = Index(replace(model, quantizer=model.quantizer.with_calibration(calibration)))
    index.add(ROWS[:1800])
    if name.endswith("partitioned"):
        index.partition(9)
    index.add(ROWS[1800:1990])
    index.remove(range(0, 1990, 7))
    return index


@pytest.mark.parametrize("name", ["cells", "flat", "flat partitioned"])
def test_every_kernel_finds_the_same_and_no_row_twice(name):
    index = filled(name)
    few, half = index.filter([1, 64, 1026, 1989]), index.filter(range(0, 2000, 2))
    ways = [{}, {"recall": 0.4}, {"nprobe": 2}, {"nprobe": 99, "shortlist": 15}]
    ways += [{"ids": few}, {"ids": half}, {"ids": half, "nprobe": 3}]
    sizes = (0, 1), (1, 1), (1, 2100), (18, 9)
    expected, *others = on_each_kernel(
        lambda: [index.search(ROWS[2000 : 2000 + n], k, **way) for n, k in sizes for way in ways]
    )
    for results in others:
        for (distances, ids), wanted in zip(results, expected, strict=True):
            assert_allclose(distances, wanted[0], rtol=1e-4, atol=1e-6)
            assert not ids.size or (ids == wanted[1]).mean() > 0.99  # rounding may swap two
    for ids in (row[row != -1] for _, found in expected for row in found):
        assert len(set(ids)) == len(ids) and (ids % 7).all()
    assert (expected[2 * len(ways)][1] != -1).sum() == len(index)


def test_a_scan_that_is_longer_than_its_buffer_keeps_the_best_of_all():
    index = Index(Index.load(DATA / "flat.index").model)
    index.add(np.tile(ROWS[:1000], (70, 1)))
    index.add(ROWS[2000:2002])
    index.remove(range(0, 70_000, 1000))
    ids = index.search(ROWS[[2000, 5, 0]], 70)[1]
    assert ids[0, 0] == 70_000 and ids[1].tolist() == list(range(5, 70_000, 1000))
    assert (ids[2] % 1000).all()


def test_damaged_lists_give_an_error_or_some_result_and_read_nothing_beyond(tmp_path):
    index, random = filled("cells"), np.random.default_rng(0)
    index.save(tmp_path / "whole.index")
    whole, store = (tmp_path / "whole.index").read_bytes(), index._snapshot.whole()
    start, spilled = whole.index(store.data.tobytes()), store.codes.pieces.spilled.tobytes()
    spans = [(place, 1) for place in range(start, start + 208, 13)]  # within the cells' starts
    spans += [(whole.index(spilled), len(spilled))] * 3
    refused = 0
    for number, (place, count) in enumerate(spans):
        changed = whole[:place] + random.bytes(count) + whole[place + count :]
        (path := tmp_path / f"{number}.index").write_bytes(changed)
        try:
            found = Index.load(path, verify=False).search(ROWS[2000:2020], nprobe=6)[1]
            assert np.isin(found, [*index.ids, -1]).all()
        except CatalystError:
            refused += 1
    assert refused > len(spans) // 2


def test_a_calibration_follows_the_recall_the_rows_and_k():
    calibration = CalibrationTable(
        1000,
        0.9,
        [
            CalibrationEntry(0.8, 50, 20),
            CalibrationEntry(0.95, 200, 80),
            CalibrationEntry(0.99, 500, 80),
        ],
    )
    assert calibration.entry_for(0.5, 10, 10)[1:] == (50, 20)
    assert calibration.entry_for(0.9, 1, 1000)[1:] == pytest.approx((100, 40), abs=1)
    assert calibration.entry_for(0.95, 40, 1000)[1:] == (400, 320)
    assert calibration.entry_for(0.95, 10, 1500)[1:] == (300, 120)
    assert calibration.entry_for(0.96, 10, 4000).scanned == 2000  # that entry scanned every row
    with pytest.raises(CatalystError, match="must rise"):
        CalibrationTable(1000, 0.5, [CalibrationEntry(0.9, 50, 20), CalibrationEntry(0.8, 60, 20)])
