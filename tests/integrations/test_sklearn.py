import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from catalyst_lit import fit
from catalyst_lit.integrations.sklearn import CatalystEncoder
from tests.helpers import clusters


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("output", ["decoded", "codes", "vectors"])
def test_scikit_learns_own_checks(output):
    results = check_estimator(CatalystEncoder(output=output))
    assert sum(each["status"] == "passed" for each in results) > 40
    others = {each["check_name"] for each in results if each["status"] != "passed"}
    assert others <= {"check_array_api_input"}  # it skips itself without SCIPY_ARRAY_API


@pytest.mark.parametrize("output", ["decoded", "codes", "vectors"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"metric": "ip"}, {"bits": 96, "method": "pca+trellis", "fit_params": {"cells": 8}}],
)
def test_a_pipeline_there_and_back(output, settings):
    rows = clusters(700)
    steps = make_pipeline(StandardScaler(), CatalystEncoder(output=output, **settings))
    made = steps.set_output(transform="pandas").fit_transform(rows)
    assert made.columns[0] == "catalystencoder0"
    assert set(map(str, made.dtypes)) == {"uint8" if output == "codes" else "float32"}
    assert np.square(steps.inverse_transform(made) - rows).mean() < 0.05 * rows.var()


def test_it_gives_the_codes_of_fit():
    rows = clusters(700)
    codes = CatalystEncoder(64, method="pca+trellis", output="codes", random_state=3).fit_transform(
        rows
    )
    index = fit(rows, 64, method="pca+trellis", seed=3, verbose=False)
    assert np.array_equal(codes, index.encode(rows))


def test_a_catalyzers_outputs_lie_on_the_sphere(sift):
    brief = {"epochs": 1, "hidden": 32, "dout": 24}
    encoder = CatalystEncoder(method="catalyst+trellis+rerank", output="vectors", fit_params=brief)
    outputs = encoder.fit_transform(sift[:600])
    assert outputs.shape == (600, 24)
    assert np.allclose(np.linalg.norm(outputs, axis=1), 1, atol=1e-4)
    assert encoder.inverse_transform(outputs).shape == (600, 128)


def test_few_rows_warn_and_bad_input_is_a_value_error():
    with pytest.warns(UserWarning, match="blurred copies"):
        encoder = CatalystEncoder(output="codes").fit(rows := clusters(50))
    with pytest.raises(ValueError, match="what transform returned"):
        encoder.inverse_transform(encoder.transform(rows) + 0.5)
    with pytest.raises(ValueError, match="output='code' is unknown"):
        CatalystEncoder(output="code").fit(rows)
    for output in ("decoded", "codes", "vectors"):
        encoder = CatalystEncoder(output=output).fit(clusters(300))
        for call, given in (
            (encoder.transform, 1e30 * rows),
            (encoder.inverse_transform, np.ones((2, 3))),
        ):
            with pytest.raises(ValueError, match=r"dimension|bytes|beyond|large|finite"):
                call(given)


def test_the_default_encoder_serves_a_classifier():
    rows = clusters(900)
    labels = (rows[:, 0] > 0) + 2 * (rows[:, 1] > 0)
    plain, coded = (
        make_pipeline(*steps, KNeighborsClassifier())
        .fit(rows[:600], labels[:600])
        .score(rows[600:], labels[600:])
        for steps in ([], [CatalystEncoder()])
    )
    assert coded >= plain - 0.03 > 0.6
