"""Kinds of Φ. Each function takes a Gaussian (M, N) matrix and a generator, and returns (M, N)."""

import math
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter

Matrix: TypeAlias = NDArray[Any]


def correlated(phi: Matrix, correlation: float) -> Matrix:
    """Unit columns, each with that correlation to the one before it."""
    gain = np.sqrt(1 - correlation**2)
    mixed = lfilter([gain], [1, -correlation], phi, axis=1, zi=(1 - gain) * phi[:, :1])[0]
    return np.asarray(mixed / np.linalg.norm(mixed, axis=0))


def coherent(gaussian: Matrix, random: Generator) -> Matrix:
    return correlated(gaussian, 0.95)


def binary(gaussian: Matrix, random: Generator) -> Matrix:
    ones = gaussian > 0
    return np.asarray(ones / np.sqrt(np.maximum(ones.sum(axis=0), 1)))


def mostly_zero(gaussian: Matrix, random: Generator) -> Matrix:
    return np.where(random.random(gaussian.shape) < 0.15, gaussian, 0)


def large_mean(gaussian: Matrix, random: Generator) -> Matrix:
    return np.asarray(gaussian + 10 * gaussian.std())


def partial_fourier(gaussian: Matrix, random: Generator) -> Matrix:
    m, n = gaussian.shape
    return np.asarray(np.fft.fft(np.eye(n))[random.choice(n, m, replace=False)])


def repeated_columns(gaussian: Matrix, random: Generator) -> Matrix:
    n = gaussian.shape[1]
    return gaussian[:, random.integers(n, size=n)]


def repeated_rows(gaussian: Matrix, random: Generator) -> Matrix:
    m = len(gaussian)
    return gaussian[random.integers(m, size=m)]


def near_twins(gaussian: Matrix, random: Generator) -> Matrix:
    """The second column is the first, but for 0.1% to 10%."""
    phi = gaussian.copy()
    phi[:, 1] = phi[:, 0] + 10 ** random.uniform(-3, -1) * phi[:, 1]
    return phi


def uneven_rows(gaussian: Matrix, random: Generator) -> Matrix:
    return np.asarray(10 ** random.uniform(-3, 0, (len(gaussian), 1)) * gaussian)


def uneven_columns(gaussian: Matrix, random: Generator) -> Matrix:
    return np.asarray(10 ** random.uniform(-1, 1, gaussian.shape[1]) * gaussian)


def ill_conditioned(gaussian: Matrix, random: Generator, condition: float) -> Matrix:
    """Singular values that fall evenly, on a logarithmic scale, from 1 to 1/`condition`."""
    left, values, right = np.linalg.svd(gaussian, full_matrices=False)
    return np.asarray(left * np.geomspace(1, 1 / condition, len(values)) @ right)


def half_rank(gaussian: Matrix, random: Generator) -> Matrix:
    rank = min(gaussian.shape) // 2
    return np.asarray(random.standard_normal((len(gaussian), rank)) @ gaussian[:rank])


def blurred(gaussian: Matrix, random: Generator) -> Matrix:
    """M even samples of a signal after a Gaussian blur of 2.5 columns."""
    m, n = gaussian.shape
    distances = np.subtract.outer(np.linspace(0, n - 1, m), np.arange(n))
    return np.asarray(np.exp(-0.5 * (distances / 2.5) ** 2))


def decays(gaussian: Matrix, random: Generator) -> Matrix:
    """Exponentials whose times span two and a half decades, as in relaxometry."""
    m, n = gaussian.shape
    return np.asarray(np.exp(-np.outer(np.arange(1, m + 1), 1 / np.geomspace(1, 300, n))))


def line_array(gaussian: Matrix, random: Generator) -> Matrix:
    """M sensors half a wavelength apart, and N even bearings over 180°."""
    m, n = gaussian.shape
    bearings = np.deg2rad(np.linspace(-90, 90, n, endpoint=False))
    return np.asarray(np.exp(1j * np.pi * np.outer(np.arange(m), np.sin(bearings))))


# The rest are cut at random from data that packages ship.


def digits(gaussian: Matrix, random: Generator) -> Matrix:
    """Handwritten digits of 64 pixels as columns."""
    from sklearn.datasets import load_digits

    return _cut(load_digits().data.T, gaussian.shape, random)


def breast_cancer(gaussian: Matrix, random: Generator) -> Matrix:
    """A table of 569 patients and 30 features, in their own units."""
    from sklearn.datasets import load_breast_cancer

    return _cut(load_breast_cancer().data, gaussian.shape, random)


def diabetes(gaussian: Matrix, random: Generator) -> Matrix:
    """A table of 442 patients: 10 standardised features and their 55 products."""
    from sklearn.datasets import load_diabetes
    from sklearn.preprocessing import PolynomialFeatures, scale

    table = PolynomialFeatures(include_bias=False).fit_transform(scale(load_diabetes().data))
    return _cut(table, gaussian.shape, random)


def photograph(gaussian: Matrix, random: Generator) -> Matrix:
    """Square patches of a photograph as columns."""
    import pywt

    side = math.ceil(math.sqrt(len(gaussian)))
    patches = sliding_window_view(pywt.data.camera(), (side, side))[::side, ::side]
    return _cut(patches.reshape(-1, side**2).T, gaussian.shape, random)


def heartbeats(gaussian: Matrix, random: Generator) -> Matrix:
    """Stretches of an electrocardiogram as columns."""
    import pywt

    return _cut(sliding_window_view(pywt.data.ecg(), len(gaussian)).T, gaussian.shape, random)


def wavelets(gaussian: Matrix, random: Generator) -> Matrix:
    """Daubechies wavelets at every shift and three scales. M is a multiple of 8."""
    import pywt

    frame = np.hstack(pywt.swt(np.eye(len(gaussian)), "db4", 3, trim_approx=True))
    return _cut(frame, gaussian.shape, random)


def lead_field(gaussian: Matrix, random: Generator) -> Matrix:
    """What 64 EEG electrodes see of dipoles in a spherical head, against their average."""
    phi = _cut(_whole_lead_field(), gaussian.shape, random)
    return np.asarray(phi - phi.mean(axis=0))


@cache
def _whole_lead_field() -> Matrix:
    import mne

    with mne.use_log_level("error"):
        montage = mne.channels.make_standard_montage("biosemi64")
        info = mne.create_info(montage.ch_names, sfreq=250, ch_types="eeg").set_montage(montage)
        sphere = mne.make_sphere_model("auto", "auto", info)
        grid = mne.setup_volume_source_space(sphere=sphere, pos=20, exclude=30)
        forward = mne.make_forward_solution(info, trans=None, src=grid, bem=sphere)
    return np.asarray(forward["sol"]["data"])


def _cut(table: Matrix, shape: tuple[int, ...], random: Generator) -> Matrix:
    rows = np.sort(random.choice(table.shape[0], shape[0], replace=False))
    columns = np.sort(random.choice(table.shape[1], shape[1], replace=False))
    return table[np.ix_(rows, columns)].astype(float)
