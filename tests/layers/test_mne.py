"""`localize` on a spherical head, with dipoles that are planted through MNE's lead field."""

import pickle

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

from mmv_gpu.mne import localize

CENTRE = np.array([0, 0, 0.04])
WANTED = np.array([[-0.05, 0, 0.07], [0.05, 0.02, 0.07]])
TIMES = np.arange(20) / 200
COURSES = np.array([60e-9 * np.sin(20 * TIMES + 0.5), 40e-9 * np.cos(50 * TIMES)])
NOISE = {"mag": 2e-14, "eeg": 3e-7}


@pytest.fixture(scope="module", autouse=True)
def quiet():
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(scope="module")
def info():
    """128 magnetometers above 64 electrodes, and a trigger."""
    cap = mne.channels.make_standard_montage("biosemi64")
    helmet = mne.channels.make_standard_montage("biosemi128").get_positions()["ch_pos"]
    names = [*(f"MEG {name}" for name in helmet), *cap.ch_names, "STI"]
    info = mne.create_info(names, 200, ["mag"] * 128 + ["eeg"] * 64 + ["stim"]).set_montage(cap)
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel, position in zip(info["chs"], helmet.values(), strict=False):
        normal = position / np.linalg.norm(position)
        axes = np.linalg.svd(normal[None])[2][1:]
        channel["loc"][:] = [*(CENTRE + 0.11 * normal), *axes.ravel(), *normal]
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


def make_forward(info, space):
    return mne.make_forward_solution(info, None, space, mne.make_sphere_model(CENTRE, 0.09))


@pytest.fixture(scope="module")
def volume(info):
    space = mne.setup_volume_source_space(sphere=(*CENTRE, 0.08), pos=20, exclude=15)
    return make_forward(info, space)


@pytest.fixture(scope="module")
def shell(info):
    """Points with normals, as on a cortex, in axes that follow those."""
    points, normals = np.random.default_rng(0).standard_normal((2, 150, 3))
    points[:, 2] = abs(points[:, 2])
    points *= 0.06 / np.linalg.norm(points, axis=1, keepdims=True)
    normals = np.cross(points, normals)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    space = mne.setup_volume_source_space(pos={"rr": CENTRE + points, "nn": normals})
    return mne.convert_forward_solution(make_forward(info, space), surf_ori=True)


def simulate(info, forward, courses=COURSES, noise=1.0, directions=None):
    """The response, its noise's covariance, and the positions and (K, T, 3) moments."""
    random = np.random.default_rng(1)
    at = np.linalg.norm(forward["source_rr"] - WANTED[:, None], axis=2).argmin(axis=1)
    positions = forward["source_rr"][at]
    if directions is None:  # tangential, or MEG would not see all of it
        directions = np.cross(positions - CENTRE, random.standard_normal((2, 3)))
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    moments = courses[..., None] * directions[:, None]
    gain = mne.convert_forward_solution(forward)["sol"]["data"].reshape(192, -1, 3)[:, at]
    levels = np.array([NOISE[kind] for kind in info.get_channel_types()[:-1]])
    root = levels[:, None] * (np.eye(192) + 0.03 * random.standard_normal((192, 192)))
    data = np.einsum("mkd,ktd->mt", gain, moments)
    data += noise * root @ random.standard_normal(data.shape)
    evoked = mne.EvokedArray(np.pad(data, ((0, 1), (0, 0))), info.copy())
    return (
        evoked,
        mne.Covariance(root @ root.T, info.ch_names[:-1], [], [], 999),
        positions,
        moments,
    )


def assert_found(dipoles, positions, moments, error=0.15):
    dipoles = sorted(dipoles, key=lambda dipole: dipole.pos[0, 0])
    np.testing.assert_allclose([dipole.pos[0] for dipole in dipoles], positions, atol=1e-7)
    for dipole, moment in zip(dipoles, moments, strict=True):
        np.testing.assert_allclose(np.linalg.norm(dipole.ori, axis=1), 1, rtol=1e-5)
        found = dipole.amplitude[:, None] * dipole.ori
        assert np.linalg.norm(found - moment) < error * np.linalg.norm(moment)


@pytest.mark.parametrize("picks", ["meg", "eeg", "all"])
@pytest.mark.parametrize(("noise", "error"), [(1, 0.15), (0, 1e-5)])
def test_finds_the_count_the_places_and_the_moments(info, volume, picks, noise, error):
    evoked, cov, *truth = simulate(info, volume, noise=noise)
    dipoles = localize(evoked.pick(picks), volume, cov)
    assert_found(dipoles, *truth, error)
    np.testing.assert_array_equal(dipoles[0].times, evoked.times)
    assert dipoles[0].pos[0, 0] < 0  # the stronger
    assert 80 < np.median(dipoles[0].gof) <= 100


@pytest.mark.parametrize("picks", ["meg", "eeg", "all"])
@pytest.mark.parametrize("noise", [1, 0])
def test_noise_or_silence_gives_no_dipole(info, volume, picks, noise):
    evoked, cov, *_ = simulate(info, volume, 0 * COURSES, noise)
    assert localize(evoked.pick(picks), volume, cov) == []


def test_silence_gives_no_dipole_whatever_the_count(info, volume):
    evoked, cov, *_ = simulate(info, volume, 0 * COURSES, 0)
    assert localize(evoked, volume, cov, 2) == []


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_given_count(info, volume, count):
    evoked, cov, *_ = simulate(info, volume)
    assert len(localize(evoked, volume, cov, count)) == count


def test_one_time_and_one_waveform(info, volume):
    evoked, cov, positions, moments = simulate(info, volume, COURSES[[0, 0]])
    assert_found(localize(evoked, volume, cov), positions, moments)
    assert_found(localize(evoked.crop(0.05, 0.05), volume, cov), positions, moments[:, 10:11])


def test_eeg_supplies_the_radial_part(info, volume):
    evoked, cov, *truth = simulate(info, volume, noise=0.3, directions=WANTED - CENTRE + 0.02)
    assert_found(localize(evoked, volume, cov), *truth)


def test_a_nearly_silent_orientation_is_not_blown_up(info, volume):
    forward = mne.pick_types_forward(volume, meg=True)
    evoked, cov, *truth = simulate(info, volume)
    gain = forward["sol"]["data"]
    gain += 0.001 * gain.std(axis=0) * np.random.default_rng(2).standard_normal(gain.shape)
    assert_found(localize(evoked, forward, cov), *truth)


def test_a_location_that_is_barely_seen_does_not_win_by_a_huge_moment(info, volume):
    evoked, cov, positions, moments = simulate(info, volume)
    forward = volume.copy()
    gain = forward["sol"]["data"]
    # The first location's field is now a faint copy of the data's, noise included.
    levels = np.sqrt(np.diag(cov.data))[:, None]
    copy = levels * np.linalg.svd(evoked.data[:-1] / levels, full_matrices=False)[0][:, :3]
    gain[:, :3] = 1e-3 * copy * np.linalg.norm(gain[:, :3] / levels)
    assert_found(localize(evoked, forward, cov, 2), positions, moments)


@pytest.mark.parametrize("fixed", [False, True])
def test_orientations_that_follow_a_surface(info, shell, fixed):
    at = np.linalg.norm(shell["source_rr"] - WANTED[:, None], axis=2).argmin(axis=1)
    evoked, cov, *truth = simulate(info, shell, directions=shell["src"][0]["nn"][at])
    forward = mne.convert_forward_solution(shell, surf_ori=True, force_fixed=fixed)
    dipoles = localize(evoked, forward, cov)
    assert_found(dipoles, *truth)
    assert any(dipole.amplitude.min() < 0 for dipole in dipoles) == fixed


def test_bad_missing_and_reordered_channels(info, volume):
    evoked, cov, *truth = simulate(info, volume)
    forward = volume.copy()
    evoked.info["bads"], cov["bads"], forward["info"]["bads"] = ["Cz"], ["MEG A2"], ["MEG A3"]
    evoked.apply_function(lambda values: np.nan * values, ["Cz", "MEG A2", "MEG A3"])
    evoked.reorder_channels(evoked.ch_names[:5:-1] + evoked.ch_names[:4])
    cov = mne.pick_channels_cov(cov, exclude=["Oz"])
    assert_found(localize(evoked, forward, cov), *truth)


@pytest.mark.parametrize("applied", [False, True])
def test_projections_and_unchanged_inputs(info, volume, applied):
    evoked, cov, *truth = simulate(info, volume)
    artefact = evoked.copy()
    artefact.data[:128] = 1e-11 * np.outer(np.linspace(-1, 2, 128), np.cos(90 * TIMES))
    evoked.data[:128] += artefact.data[:128]
    evoked.add_proj(mne.compute_proj_evoked(artefact, n_grad=0, n_mag=1, n_eeg=0))
    evoked = evoked.apply_proj() if applied else evoked
    inputs = (evoked, volume, cov.as_diag())
    before = pickle.dumps(inputs)
    assert_found(localize(*inputs), *truth)
    assert pickle.dumps(inputs) == before


@pytest.mark.parametrize(
    ("reference", "projection"), [(["Cz"], False), ("average", False), ("average", True)]
)
def test_any_eeg_reference(info, volume, reference, projection):
    evoked, cov, *truth = simulate(info, volume)
    evoked.pick("eeg").set_eeg_reference(reference, projection=projection)
    assert_found(localize(evoked, volume, cov), *truth)


def retyped(evoked, names, kind):
    return evoked.set_channel_types(dict.fromkeys(names, kind), on_unit_change="ignore")


@pytest.mark.parametrize("kinds", [["ecog"], ["seeg"], ["dbs"], ["eeg", "ecog"], ["seeg", "dbs"]])
@pytest.mark.parametrize("diagonal", [False, True])
def test_each_type_of_electrode_against_a_contact_of_its_own(info, volume, kinds, diagonal):
    evoked, cov, *truth = simulate(info, volume, noise=0.3)
    names = evoked.pick("eeg").ch_names
    referencing = np.eye(64)
    for first, kind in enumerate(kinds):
        retyped(evoked, names[first :: len(kinds)], kind)
        referencing[first :: len(kinds), first] -= 1
    evoked.data = referencing @ evoked.data
    cov = mne.Covariance(referencing @ cov.data[128:, 128:] @ referencing.T, names, [], [], 999)
    evoked.drop_channels(names[: len(kinds)])
    assert_found(localize(evoked, volume, cov.as_diag() if diagonal else cov), *truth)


@pytest.mark.parametrize("kind", ["eog", "misc", "ecog"])
def test_a_channel_of_another_type_or_a_lone_electrode_is_left_out(info, volume, kind):
    evoked, cov, *truth = simulate(info, volume)
    retyped(evoked, ["Fp1"], kind).apply_function(lambda values: values + 1e-3, "Fp1")
    assert_found(localize(evoked, volume, cov), *truth)


def test_current_source_density_is_refused_with_the_way_out(info, volume):
    evoked, cov, *_ = simulate(info, volume)
    density = mne.preprocessing.compute_current_source_density(evoked.pick("eeg"))
    with pytest.raises(ValueError, match="before compute_current_source_density"):
        localize(density, volume, cov)


@pytest.mark.parametrize("rank", [None, {"mag": 70}])
def test_data_of_low_rank(info, volume, rank):
    evoked, cov, *truth = simulate(info, volume)
    kept = np.linalg.svd(volume["sol"]["data"][:128], full_matrices=False)[0][:, :70]
    evoked.data = kept @ kept.T @ evoked.pick("meg").data
    matrix = kept @ kept.T @ cov.data[:128, :128] @ kept @ kept.T
    cov = mne.Covariance(matrix, evoked.ch_names, [], [], 999)
    assert_found(localize(evoked, volume, cov, rank=rank), *truth)


def test_mne_takes_the_dipoles(info, volume, tmp_path):
    evoked, cov, *_ = simulate(info, volume)
    dipoles = localize(evoked, volume, cov)
    assert len(mne.viz.plot_dipole_amplitudes(dipoles, show=False).axes[0].lines) == 2
    dipoles[0].save(tmp_path / "found.bdip")
    read = mne.read_dipole(tmp_path / "found.bdip")
    np.testing.assert_allclose(read.amplitude, dipoles[0].amplitude, rtol=1e-5)


def test_unusable_inputs(info, volume):
    evoked, cov, *_ = simulate(info, volume)
    with pytest.raises(TypeError, match=r"evoked must be an mne\.Evoked, not list"):
        localize([evoked], volume, cov)
    with pytest.raises(ValueError, match="n_dipoles must be a whole number"):
        localize(evoked, volume, cov, 0)
    with pytest.raises(ValueError, match="allow at most 63"):
        localize(evoked, volume, cov, 64)
    with pytest.raises(ValueError, match="no good channel in common"):
        localize(evoked.copy().pick("eeg"), mne.pick_types_forward(volume, meg=True), cov)
    evoked.data[3, 2] = np.nan
    with pytest.raises(ValueError, match="channel MEG A4 of evoked holds NaN"):
        localize(evoked, volume, cov)
