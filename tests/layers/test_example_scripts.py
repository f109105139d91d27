"""Every example runs, saves its picture, and recovers what it simulated."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script and returns its variables."""
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert pyplot.imread(arguments[0] if arguments else f"{name}.png").std() > 0.05
        return SimpleNamespace(**variables)

    yield run
    pyplot.close("all")


def test_eeg_sources(run):
    eeg = run("eeg_sources")
    distances = np.linalg.norm(eeg.found_places - eeg.true_places[:, None], axis=2)
    assert distances.shape == (3, 3)
    assert distances.min(axis=1).max() < 0.01  # a step of the grid
    found = np.array([eeg.dipoles[at].amplitude for at in distances.argmin(axis=1)])
    assert np.linalg.norm(found - eeg.bursts) < 0.25 * np.linalg.norm(eeg.bursts)


def test_direction_of_arrival(run):
    array = run("direction_of_arrival", "named.png")
    np.testing.assert_allclose(array.result.parameters, [-40.37, 8.21, 12.68, 35.45], atol=0.1)
    np.testing.assert_allclose(array.result.solution, array.signals, atol=0.2)


def test_feature_selection(run):
    table = run("feature_selection")
    np.testing.assert_array_equal(table.found_features, table.true_features)
    found = table.model.coef_[:, table.found_features]
    np.testing.assert_allclose(found.T, table.coefficients, atol=0.25)


def assert_unmixed(scene, atol):
    np.testing.assert_array_equal(scene.found_materials, scene.true_materials)
    found = scene.result.solution[scene.found_materials]
    np.testing.assert_allclose(found, scene.abundances, atol=atol)
    assert found.min() >= 0


def test_unmixing_a_generated_library(run):
    assert_unmixed(run("spectral_unmixing"), atol=0.05)


def test_unmixing_a_named_library(run):
    library = np.random.default_rng(0).random((50, 70))
    np.savetxt("library.csv", library, delimiter=",")
    scene = run("spectral_unmixing", "named.png", "--library", "library.csv")
    np.testing.assert_array_equal(scene.library, library)
    assert_unmixed(scene, atol=0.05)


def test_unmixing_real_minerals(run, real_data):
    np.save("minerals.npy", real_data("usgs_semisynthetic")["Phi"])
    assert_unmixed(run("spectral_unmixing", "named.png", "--library", "minerals.npy"), atol=0.15)


def test_unmixing_refuses_a_file_that_is_no_library(run, capsys):
    np.save("vector.npy", np.ones(9))
    with pytest.raises(SystemExit):
        run("spectral_unmixing", "--library", "vector.npy")
    assert "vector.npy is not a .npy or .csv matrix" in capsys.readouterr().err


def test_large_batch(run):
    batch = run("large_batch")
    np.testing.assert_array_equal(batch.result.support, batch.problems.support)
    assert batch.errors.max() < 0.03


def test_fourier_image(run):
    image = run("fourier_image", "named.png", "--side", "64")
    assert image.psnr['method="spg"'] > image.psnr["zero filling"] + 1
    assert 'method="spg"' in str(image.by_rows)


@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended")
def test_dictionary_learning(run):
    pytest.importorskip("torch")
    patches = run("dictionary_learning", "named.png", "--steps", "3")
    error = "error with sparse_code"
    assert patches.results[0][error] < 0.97 * patches.held_out_errors(patches.first_atoms)[error]
