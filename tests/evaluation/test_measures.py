import csv
import io

import numpy as np
import pytest

from catalyst_lit.evaluation import tables, uniformity
from catalyst_lit.evaluation.recall import RetrievalSet, recall_at
from catalyst_lit.evaluation.report import write_report


def test_recall_by_hand():
    found, truth = np.array([[7, 1, 2], [3, 8, 4], [5, 6, 9], [0, -1, -1]]), np.array([7, 8, 9, 1])
    assert [recall_at(found, truth, k) for k in (1, 2, 3, 100)] == [0.25, 0.5, 0.75, 0.75]


def test_overlap_by_hand():
    # Of the six ordered pairs of different queries, 3 > 2, 5 > 2 and 5 > 4.
    assert uniformity.overlap(np.array([1, 3, 5]), np.array([2, 4, 6])) == 0.5


def test_neighbour_distances_and_range_curve_by_hand():
    base, queries = np.arange(10, dtype=np.float32)[:, None], np.array([[0.25], [11.5]], np.float32)
    near, far = uniformity.neighbour_distances(queries, base, far=3)
    assert (near.tolist(), far.tolist()) == ([0.25, 2.5], [1.75, 4.5])
    # Radius 0.25 finds one row for one query; radius 2.5 finds three and one.
    assert uniformity.range_curve(RetrievalSet.of(base, queries)).tolist() == [0.5] * 5 + [2.0] * 5


def test_tables_give_spread_and_label_the_papers_figures():
    results = [
        {"method": "itq", "bits": 16, "recall@1": 0, "recall@10": r, "recall@100": 1}
        for r in (0.1, 0.3)
    ]
    assert tables.bits_table(results, [16, 128], "", "deep1m").rows == [
        ["itq", "20.0 ± 14.1", "none"],
        ["itq, the paper's", "1.0", "none"],
    ]
    opq = [results[0] | {"method": "opq", "bits": 64}]
    assert tables.results_table(opq, "", "bigann1m").rows[0][-1] == "20.8 / 63.6 / 95.3"
    assert "paper" not in str(tables.results_table(opq, "", "photos"))


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", " =x", "\t=x"])
def test_formulas_stay_text(text):
    assert next(csv.reader(io.StringIO(tables.csv_text([[text, -1.5, "a=b"]])))) == [
        f"'{text}",
        "-1.5",
        "a=b",
    ]


def test_users_text_stays_text_in_the_report(tmp_path):
    text = "<script>x</script>"
    write_report(
        tmp_path, text, [tables.Table(text, [text], [[text]])], {}, {"Config": {"path": text}}
    )
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert page.count("&lt;script&gt;") == 6


def test_overlap_and_recall_count_a_row_at_the_true_distance_as_found():
    base = np.array([0, 0, *range(1, 8), 8, 8, 8, 9, 10], np.float32)[:, None]  # rows 9 to 11 tie
    task = RetrievalSet.of(base, np.zeros((4, 1)))
    found = np.array([
        [1, 0, 2, 3, 4, 5, 6, 7, 8, 11],  # copies in place of the true rows
        [0, 1, 2, 3, 4, 5, 6, 9, 10, 11],  # three copies do not stand in for two nearer rows
        [12, 13, 0, 2, 3, 4, 5, 6, 7, 8],
        [2, *[-1] * 9],
    ])  # fmt: skip
    assert task.overlaps(found).tolist() == [1, 0.8, 0.8, 0.1]
    assert task.figures(found) == pytest.approx(
        {"recall@1": 0.5, "recall@10": 0.75, "recall@100": 0.75, "overlap@10": 0.675}
    )


def test_overlap_among_fewer_than_ten_rows_and_without_known_neighbours():
    base = np.arange(4, dtype=np.float32)[:, None]
    task = RetrievalSet(base, base[:1], np.zeros(1, int))
    assert task.overlaps(np.array([[3, 0, 1, -1]])).tolist() == [0.75]
