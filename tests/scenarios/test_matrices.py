"""A law's correlation or covariance matrix, from a file or a DataFrame."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import srm_lightning as srm
from srm_lightning.scenarios.matrices import factorise_covariance

NAMES = ["Oil", "NA", "7203"]
MATRIX = pd.DataFrame([[1, 0.5, -0.2], [0.5, 1, 0.125], [-0.2, 0.125, 1]], NAMES, NAMES)
SHUFFLED = MATRIX.iloc[[2, 0, 1], [1, 2, 0]]
STD = {"Oil": 1, "NA": 2, "7203": 3}


def draw(**law):
    return srm.ScenarioDataModule(kind="gaussian", n_train=1, n_test=5, **law).evaluation


@pytest.mark.parametrize(
    "write",
    [
        lambda path: SHUFFLED.to_csv(path),
        lambda path: SHUFFLED.to_csv(path, sep=";", decimal=",", index_label="Name"),
        lambda path: SHUFFLED.to_csv(path, index_label=False),
        lambda path: Path(path).write_text("Correlations of daily returns\n\n" + SHUFFLED.to_csv()),
        lambda path: SHUFFLED.to_parquet(path),
        lambda path: SHUFFLED.reset_index().to_parquet(path),
        lambda path: SHUFFLED.to_excel(Path(path).with_suffix(".xlsx")) or Path("matrix.xlsx").rename(path),
    ],
)
def test_rows_and_columns_are_matched_by_name(write):
    write("matrix")
    assert np.array_equal(draw(std=STD, correlation="matrix").pnl, draw(std=STD, correlation=MATRIX.to_numpy()).pnl)


def test_a_matrix_may_name_the_institutions_or_have_spare_ones():
    assert draw(cov=SHUFFLED).names == tuple(SHUFFLED.columns)
    two = {"NA": 2, "Oil": 1}
    assert np.array_equal(draw(std=two, correlation=SHUFFLED).pnl, draw(std=two, correlation=0.5).pnl)


def test_a_path_in_a_config_is_relative_to_it(train, blank_figures):
    Path("inputs").mkdir()
    MATRIX.to_csv("inputs/cov.csv")
    Path("inputs/law.yaml").write_text("method: reference\nscenarios: {kind: gaussian, cov: cov.csv, n_test: 50}")
    assert train("--config=inputs/law.yaml", "--output_dir=run")[0] == 0
    assert srm.load("run").config["scenarios"]["cov"] == str(Path("inputs/cov.csv").absolute())


def test_a_singular_matrix_that_was_rounded_keeps_its_variances():
    rounded = np.corrcoef(np.random.default_rng(0).normal(size=(50, 20))).round(4)
    factor = factorise_covariance(rounded, list(map(str, range(50))), "key")
    assert np.linalg.eigvalsh(rounded)[0] < -1e-4
    assert np.square(factor).sum(1) == pytest.approx(1, abs=1e-12)
    assert factor @ factor.T == pytest.approx(rounded, abs=3e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",A,B,C\nA,1,0.5,0\nB,0.4,1,0\nC,0,0,1", "not symmetric: the entry for 'A' and 'B' is 0.5 .* 0.4"),
        (",A,B,C\nA,1,0.9,0.9\nB,0.9,1,0\nC,0.9,0,1", "not positive semi-definite.*contradict.*'A', 'B'"),
        (",A,B,C\nA,1,50,0\nB,50,1,0\nC,0,0,1", "'A' and 'B' is 50, and it must lie between"),
        (",A,B,C\nA,1,0,0\nB,0,4,0\nC,0,0,1", "ones on its diagonal, but it has 4 for 'B'"),
        (",A,B,C\nA,1,,\nB,0,1,\nC,0,0,1", "expected a number"),
        (",A,B,C\nA,1,0,0\nB,0,1,0", "no row for 'C'"),
        (",A,B\nA,1,0\nB,0,1", "no column for 'C'"),
        (",A,B,C\nA,1,0,0\nB,0,1,0\nB,0,0,1", "more than one row called 'B'"),
        ("1,0.5,0.2\n0.5,1,0.3\n0.2,0.3,1", "names in its first row"),
    ],
)
def test_a_faulty_matrix_is_refused_with_its_cause(text, message):
    Path("matrix.csv").write_text(text)
    with pytest.raises(srm.InputError, match=f"scenarios.correlation.*{message}"):
        draw(std=dict.fromkeys("ABC", 1), correlation="matrix.csv")
