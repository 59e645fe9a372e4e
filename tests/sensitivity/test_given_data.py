import numpy as np
import pytest
from known_answers import CIRCLE, cube, ishigami, problem_of, study
from SALib.analyze import pawn
from scipy import stats

NORMALS = {name: {"distribution": "normal", "mean": 0, "sd": 1} for name in "abc"}


def test_pawn_agrees_with_salib():
    result = study(ishigami, CIRCLE, samples=3000, indices="pawn")
    expected = pawn.analyze(problem_of(CIRCLE), result.x, result.y)["median"]
    np.testing.assert_allclose(result.indices.pawn, expected, atol=0.004)


def test_delta_meets_the_integral_for_a_gaussian_model_whatever_the_scale():
    slopes = np.array([2.0, 1.0, 0.0])
    x, y = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None], np.linspace(-15, 15, 1500)
    gaps = [stats.norm.pdf(y, b * x, np.sqrt(5 - b**2)) - stats.norm.pdf(y, 0, np.sqrt(5)) for b in slopes]
    expected = np.trapezoid(np.abs(gaps), y).mean(axis=1) / 2
    result = study(
        lambda x: np.column_stack([x @ slopes, np.exp(9 * x @ slopes)]),
        NORMALS,
        samples=30000,
        indices="delta",
    )
    np.testing.assert_allclose(result.indices.delta[:, 0], expected, atol=0.03)
    np.testing.assert_array_equal(result.indices.delta[:, 0], result.indices.delta[:, 1])


@pytest.mark.parametrize("index", ["pawn", "delta", "src"])
def test_few_inputs_without_effect_pass_the_floor(index):
    noise = np.random.default_rng(1).random((500, 200))
    found = study(lambda x: noise, cube(5), samples=500, indices=index).indices
    assert 0.005 < (abs(found[index]) > found[f"{index}_floor"]).mean() < 0.15


def test_src_is_slope_times_the_ratio_of_spreads():
    result = study(lambda x: x @ [2, -1, 0], NORMALS, indices="src")
    np.testing.assert_allclose(result.indices.src, [2, -1, 0] * result.x.std(0) / result.y.std(), atol=1e-12)
    assert "not_linear" not in result.found
    assert "not_linear" in study(ishigami, CIRCLE, indices="src").found


def test_too_few_runs_for_slices_leave_prcc_standing():
    result = study(lambda x: x.sum(axis=1), cube(2), samples=20, indices=["pawn", "delta"])
    assert result.indices.pawn.isnull().all() and result.indices.prcc.notnull().all()
    assert "too_few_samples" in result.found
