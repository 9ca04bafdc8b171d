"""Nothing that saves can fail to load, or come back as another model."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, Model, SphereLattice
from catalyst_lit.model.space import Space
from catalyst_lit.search.model import LinearModel
from examples.own_quantizer import Grid
from tests.helpers import DATA, ROOT, assert_same

STORED = sorted(str(path.relative_to(DATA)) for path in DATA.glob("v[1-24-9]/*.index"))


@pytest.mark.parametrize("name", STORED)
def test_the_docs_recipe_for_shortcuts_suits_every_model(name, sift):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/index.md").read_text(), re.S)
    index = Index.load(DATA / name)
    exec(next(block for block in blocks if "Shortcuts(" in block), {"index": index})
    index.save("my.index")
    loaded, queries = Index.load("my.index"), sift[:9, : index.dim]
    assert loaded.info()["integer_catalyzer"] and loaded.model.method == index.model.method
    assert_same(loaded.search(queries), index.search(queries))


def test_parts_that_do_not_fit_are_refused_when_the_model_is_made(model):
    linear = Index.load(DATA / "v4/pca.index").model
    spoiled = replace(model.catalyzer, mean=model.catalyzer.mean * np.nan)
    for make in (
        lambda: LinearModel(linear.catalyzer, SphereLattice.for_bits(linear.quantizer.dim, 64)),
        lambda: LinearModel(model.catalyzer, model.quantizer),
        lambda: replace(model, quantizer=SphereLattice(20, 30)),
        lambda: replace(model, decoder=model.catalyzer),
        lambda: replace(model, catalyzer=spoiled),
        lambda: replace(model, decoder_weight=1.5),
        lambda: replace(model, refinement=-1),
        lambda: replace(model, space=Space("ip", 0.0)),
    ):
        with pytest.raises(CatalystError, match="not possible"):
            make()


class Forgetful(Grid):
    kind = "forgetful"

    def __init__(self, dim, depth, stretch=1.0):
        super().__init__(dim, depth)
        self.step *= stretch


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("decoder_weight", float("nan")),
        ("report", {"rows": np.int64(3)}),
        ("report", {10: "a", 9: "b"}),
        ("quantizer", SphereLattice(24, 10)),  # its codes are shorter than those in the index
        ("quantizer", Forgetful(24, 2, stretch=2.0)),
    ],
)
def test_a_model_that_is_spoiled_later_leaves_the_good_file(name, value, model, sift):
    index = Index(replace(model, quantizer=Grid(24, 2)))
    index.add(sift[:50])
    index.save("my.index")
    good = Path("my.index").read_bytes()
    setattr(index.model, name, value)
    with pytest.raises(CatalystError):
        index.save("my.index")
    assert Path("my.index").read_bytes() == good


@pytest.mark.parametrize("other", ["v4/pca", "v5/catalyst", "v1/flat"])
def test_an_index_takes_no_model_that_cannot_read_its_codes(other, sift):
    index, model = Index.load(DATA / "v5/pca.index"), Index.load(DATA / f"{other}.index").model
    with pytest.raises(CatalystError, match="cannot read the index's codes"):
        index.model = model
    empty = Index(index.model)
    empty.model = model
    empty.add(sift[:50])
    empty.save("my.index")
    assert_same(Index.load("my.index").search(sift[:5]), empty.search(sift[:5]))


@pytest.mark.parametrize("name", STORED)
def test_a_stored_model_is_written_the_same_every_time(name):
    model = Index.load(DATA / name).model
    data = model.to_bytes()
    assert type(Model.from_bytes(data, name)) is type(model)
    assert Model.from_bytes(data, name).to_bytes() == data
