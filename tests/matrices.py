"""Problems beyond the paper's Gaussian ones, and plain answers to compare with."""

from itertools import combinations

import numpy as np


def rmse(estimate, truth):
    return np.sqrt(np.mean(np.abs(estimate - truth) ** 2, axis=(-2, -1)))


def with_noise(random, y, snr_db):
    noise = random.standard_normal(y.shape)
    if np.iscomplexobj(y):
        noise = noise + 1j * random.standard_normal(y.shape)
    level = np.linalg.norm(y, axis=(-2, -1)) / np.linalg.norm(noise, axis=(-2, -1))
    return y + noise * level[..., None, None] * 10 ** (-snr_db / 20)


def correlated_columns(random, m, n, correlation):
    phi = random.standard_normal((m, n))
    for column in range(1, n):
        fresh = np.sqrt(1 - correlation**2) * phi[:, column]
        phi[:, column] = correlation * phi[:, column - 1] + fresh
    return phi


def least_squares_residual(phi, y, rows):
    columns = phi[:, rows]
    return np.linalg.norm(y - columns @ np.linalg.lstsq(columns, y)[0]) / np.linalg.norm(y)


def exhaustive_residual(phi, y, sparsity):
    """The least relative residual over every support of that size."""
    columns = phi.T[list(combinations(range(phi.shape[1]), sparsity))].mT
    basis, triangle = np.linalg.qr(columns)
    independent = np.abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1) > 1e-9
    compact = np.linalg.qr(y.conj().T, mode="r").conj().T
    captured = np.linalg.norm(basis[independent].conj().mT @ compact, axis=(1, 2)).max()
    return np.sqrt(1 - (captured / np.linalg.norm(y)) ** 2)
