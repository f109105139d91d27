"""Dipoles from MEG and EEG, in MNE-Python's objects. Needs the extra `mne`."""

from collections import Counter
from typing import Any

import numpy as np

from mmv_gpu._core.settings import whole_number
from mmv_gpu._fields.dipoles import fit_dipoles
from mmv_gpu._linalg.arrays import HostArray
from mmv_gpu._system.extras import require_extra

require_extra("mne", "mne", "mmv_gpu.mne")

import mne  # noqa: E402
from mne.io.constants import FIFF  # noqa: E402

__all__ = ["localize"]

_MAGNETIC = ("mag", "grad")
_ELECTRIC = ("eeg", "ecog", "seeg", "dbs")


def localize(
    evoked: mne.Evoked,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    n_dipoles: int | None = None,
    *,
    rank: Any = None,
) -> list[mne.Dipole]:
    """Find the few locations of a source space whose dipoles explain an evoked response.

    The channels used are those in all three inputs that none marks as bad. No input is changed.

    Args:
        evoked: Any of MEG, EEG, ECoG, sEEG and DBS. Electrodes of one type share a reference, which
            may be any. All its times are fitted, so crop it to the response.
        forward: On any source space, with free or fixed orientations.
        noise_cov: The noise's covariance; its overall scale does not matter.
        n_dipoles: The most dipoles, or None for those that stand out, which may be none.
        rank: The covariance's rank, as for `mne.cov.compute_whitener`; by default estimated.

    Returns:
        A dipole for each location, in head coordinates, the one with the strongest field first.
        With free orientations `amplitude` is the moment's length and `ori` changes with time; with
        fixed ones `amplitude` has a sign. `gof` is the percentage of the whitened data at each
        time that all the dipoles together explain.
    """
    _check_inputs(evoked, forward, noise_cov)
    if n_dipoles is not None:
        n_dipoles = whole_number("n_dipoles", n_dipoles, 1)
    gain, data = _whitened(evoked, forward, noise_cov, rank)
    locations, channels, size = gain.shape
    if n_dipoles is not None and n_dipoles > (most := min(locations, channels // size)):
        raise ValueError(
            f"n_dipoles is {n_dipoles}, but {locations} locations and data of rank {channels} "
            f"allow at most {most}"
        )
    fit = fit_dipoles(gain, data, forward["source_rr"], n_dipoles)

    total, left = (np.square(one).sum(axis=0) for one in (data, fit.residual))
    gof = 100 * (1 - np.divide(left, total, np.ones_like(total), where=total > 0))
    axes = forward["source_nn"].reshape(locations, size, 3)
    return [
        _dipole(evoked.times, forward["source_rr"][at], axes[at], moments, gof)
        for at, moments in zip(fit.locations, fit.moments, strict=True)
    ]


def _check_inputs(evoked: Any, forward: Any, noise_cov: Any) -> None:
    for name, value, kind in [
        ("evoked", evoked, mne.Evoked),
        ("forward", forward, mne.Forward),
        ("noise_cov", noise_cov, mne.Covariance),
    ]:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be an mne.{kind.__name__}, not {type(value).__name__}")
    if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        raise ValueError("forward must be in head coordinates, as make_forward_solution gives it")
    if np.iscomplexobj(evoked.data):
        raise ValueError("evoked holds complex data, but a dipole's moment is real")


def _whitened(
    evoked: mne.Evoked, forward: mne.Forward, noise_cov: mne.Covariance, rank: Any
) -> tuple[HostArray, HostArray]:
    """The lead field (locations, rank, orientations) and the data (rank, times)."""
    rows = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    kinds = _usable_channels(evoked, forward, noise_cov)
    names = list(kinds)
    data = evoked.get_data(names)
    if not (is_finite := np.isfinite(data).all(axis=1)).all():
        name = names[is_finite.argmin()]
        raise ValueError(f'channel {name} of evoked holds NaN or infinity; add it to info["bads"]')
    gain = forward["sol"]["data"][[rows[name] for name in names]]
    if not np.isfinite(gain).all():
        raise ValueError("forward holds NaN or infinity; is a source at the centre of a sphere?")

    # The lead field refers to infinity, and the data to some electrode or average, which may differ
    # between the types. Taking each type's mean from both makes them agree.
    noise_cov = noise_cov.copy()
    for kind in _ELECTRIC:
        if electrodes := [name for name in names if kinds[name] == kind]:
            noise_cov["projs"] = [*noise_cov["projs"], _average_reference(electrodes, kind)]
    # The whitener also applies the projections of both the data and the covariance.
    whitener, _ = mne.cov.compute_whitener(noise_cov, evoked.info, names, rank, pca=True)
    gain = (whitener @ gain).reshape(len(whitener), forward["nsource"], -1)
    return gain.swapaxes(0, 1), whitener @ data


def _usable_channels(
    evoked: mne.Evoked, forward: mne.Forward, noise_cov: mne.Covariance
) -> dict[str, str]:
    """The name and type of each channel to fit, in the order of `evoked`."""
    bads = {*evoked.info["bads"], *forward["info"]["bads"], *noise_cov["bads"]}
    common = (set(forward["sol"]["row_names"]) & set(noise_cov.ch_names)) - bads
    all_kinds = dict(zip(evoked.ch_names, evoked.get_channel_types(), strict=True))
    kinds = {name: kind for name, kind in all_kinds.items() if name in common}
    sizes = Counter(kinds.values())
    # One electrode alone says nothing, as its reference is unknown.
    fitted = {*_MAGNETIC, *(kind for kind in _ELECTRIC if sizes[kind] > 1)}
    usable = {name: kind for name, kind in kinds.items() if kind in fitted}
    if sizes["csd"] or (not usable and "csd" in all_kinds.values()):
        raise ValueError(
            "evoked holds current source density, but a forward model predicts potentials; pass "
            "the EEG and its covariance as they were before compute_current_source_density"
        )
    if not usable:
        raise ValueError(
            "evoked, forward and noise_cov have no good channel in common; "
            "localize needs MEG, or at least two electrodes of one type"
        )
    return usable


def _average_reference(names: list[str], kind: str) -> mne.Projection:
    vector = np.full((1, len(names)), len(names) ** -0.5)
    data = {"col_names": names, "row_names": None, "data": vector, "nrow": 1, "ncol": len(names)}
    return mne.Projection(
        data=data, desc=f"Average {kind.upper()} reference", kind=FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
    )


def _dipole(
    times: HostArray, position: HostArray, axes: HostArray, moments: HostArray, gof: HostArray
) -> mne.Dipole:
    """From the (G, T) `moments` along the (G, 3) `axes`."""
    amplitude = moments[0] if len(axes) == 1 else np.linalg.norm(moments, axis=0)
    ori = np.tile(axes[0].astype(float), (len(times), 1))
    np.divide(moments.T @ axes, amplitude[:, None], ori, where=amplitude[:, None] != 0)
    return mne.Dipole(times, np.tile(position, (len(times), 1)), amplitude, ori, gof)
