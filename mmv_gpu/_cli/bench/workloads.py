"""The problems that `mmv-gpu bench` solves."""

from typing import Any, NamedTuple

import numpy as np

from mmv_gpu import make_problem
from mmv_gpu._cli.bench.fourier import PartialFourier
from mmv_gpu._devices import load_adapter
from mmv_gpu._linalg.arrays import HostArray

SNR_DB = 20
ADMM_ITERATIONS = 50


class Workload(NamedTuple):
    n: int
    m: int
    k: int
    j: int
    batch: int
    method: str = "auto"
    k_is_given: bool = True
    is_fourier: bool = False  # Φ is a partial Fourier operator, and not a Gaussian matrix
    effort: str = "normal"
    is_sparse: bool = True  # else every row is nonzero, and K only limits the answer

    def __str__(self) -> str:
        size = f"{self.n}, {self.m}, {self.k}, {self.j} × {self.batch}"
        remarks = {
            "K unknown": not self.k_is_given,
            "Fourier": self.is_fourier,
            self.effort: self.effort != "normal",
            "not sparse": not self.is_sparse,
        }
        return ", ".join([f"{self.method}: {size}", *(one for one in remarks if remarks[one])])

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for `solve`. In noise ADMM's stop rule never holds, so it has a budget."""
        own = {"max_iter": ADMM_ITERATIONS} if self.method == "admm" else {"effort": self.effort}
        return {"sparsity": self.k if self.k_is_given else None, "method": self.method, **own}

    def draw(self) -> tuple[HostArray | PartialFourier, HostArray]:
        """Φ (M, N) and Y (B, M, J), on the host."""
        n, m, k, j, batch = self[:5]
        random = np.random.default_rng(0)
        if self.is_fourier:
            kept = np.sort(random.choice(n, m, replace=False))
            fourier = PartialFourier(load_adapter("numpy").on(None), kept, n)
            truth = make_problem(n, 1, k, j, batch=batch, complex_values=True).solution
            y = np.stack([fourier.matmat(one) for one in truth])
            noise = random.standard_normal(y.shape) + 1j * random.standard_normal(y.shape)
            return fourier, _with_noise(y, noise)
        if self.is_sparse:
            return make_problem(n, m, k, j, batch=batch, snr_db=SNR_DB)[:2]
        # The r-th row has a size of 1/√r, so that no few rows hold nearly all of the energy.
        phi = make_problem(n, m, k, j).phi
        ranks = random.permuted(np.tile(np.arange(1, n + 1), (batch, 1)), axis=1)
        y = phi @ (random.standard_normal((batch, n, j)) / np.sqrt(ranks)[..., None])
        return phi, _with_noise(y, random.standard_normal(y.shape))

    @property
    def memory(self) -> int:
        """The bytes that it needs at once, apart from those that a solve can cut into pieces."""
        if self.is_fourier:  # twenty complex N×J arrays
            return 20 * 16 * self.n * self.j * self.batch
        # Three copies of Φ, the true S and four copies of Y.
        return 8 * (3 * self.m * self.n + self.batch * self.j * (self.n + 4 * self.m))

    def within(self, memory: int) -> "Workload":
        """Halved until it fits in `memory` bytes: first the batch, then N, then N, M and K."""
        if self.memory <= memory:
            return self
        if self.batch > 1:
            return self._replace(batch=self.batch // 2).within(memory)
        if self.n > 8 * self.m:
            return self._replace(n=self.n // 2).within(memory)
        if self.k > 1:
            return self._replace(n=self.n // 2, m=self.m // 2, k=self.k // 2).within(memory)
        raise MemoryError(f"too little memory is free for even the workload {self}")


def _with_noise(y: HostArray, noise: HostArray) -> HostArray:
    return np.asarray(y + noise * (y.std() / noise.std() * 10 ** (-SNR_DB / 20)))


# With several signals the rows stand clear of the noise, so every device should find the same.
WORKLOADS = (
    Workload(500, 150, 50, 10, 1),
    Workload(500, 150, 50, 10, 256),
    Workload(500, 150, 50, 10, 10_000),
    Workload(500, 150, 50, 10, 10_000, k_is_given=False),
    Workload(256, 64, 8, 4, 10_000),
    Workload(256, 64, 8, 4, 10_000, effort="greedy"),
    Workload(256, 64, 8, 1, 10_000, is_sparse=False),
    Workload(10_000, 1000, 100, 10, 1),
    Workload(10_000, 1000, 100, 10, 100),
    Workload(100_000, 1000, 100, 10, 1),
    Workload(100_000, 25_000, 4000, 4, 1, is_fourier=True),
    Workload(500, 150, 50, 10, 256, "admm"),
    Workload(256, 64, 8, 4, 10_000, "admm"),
    Workload(100_000, 1000, 100, 10, 1, "admm"),
)
