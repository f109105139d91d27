"""A linear map known by its products: the caller's operator, and maps built on it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmv_gpu._devices import home_of, is_numpy
from mmv_gpu._linalg.arrays import (
    HostArray,
    cast,
    conj,
    dtype_for,
    interleaved_parts,
    is_complex,
    padded,
    real,
)
from mmv_gpu.backend import Array, Backend

Product = Callable[[Array], Array]

_SINGLE = (np.float32, np.complex64)
_ROUNDING = 1e-4
"""A smaller share of a product may be rounding, in single precision too."""


class Products(NamedTuple):
    """Each takes V vectors at once, as rows."""

    shape: tuple[int, int]
    forward: Product  # (V, N) → (V, M)
    adjoint: Product  # (V, M) → (V, N)


class _Trial(NamedTuple):
    """A random u, x = Φᴴu and Φx: on the device, and then on the host."""

    probe: Array
    model: Array
    image: Array
    u: HostArray
    x: HostArray
    phi_x: HostArray


def numpy_dtype(dtype: Any) -> np.dtype[Any]:
    """Any library's dtype as NumPy's."""
    try:
        found: np.dtype[Any] = np.dtype(dtype)
    except TypeError:
        found = np.dtype(str(dtype).rpartition(".")[2])
    return found


class Operator:
    """The caller's operator, tried once on `backend`. It raises if it cannot run there.

    It is always fed the precision that it declares. One that is linear over the reals only has
    its complex side taken as real and imaginary parts: `products` does so for the model, and
    `in_parts` for the data.
    """

    def __init__(self, backend: Backend, given: Any) -> None:
        self._backend = backend
        self._given = given
        declared = numpy_dtype(given.dtype)
        self._is_double = declared not in _SINGLE and backend.has_double
        trial = self._try(complex_first=declared.kind == "c")
        self.has_complex_model = _has_imaginary_part(trial.x) and not self._commutes_with_i(trial)
        """Whether it takes complex vectors, but is linear over the reals only."""
        if self.has_complex_model:
            self.has_complex_data = _has_imaginary_part(trial.phi_x)
            """Whether it gives complex vectors, but is linear over the reals only."""
            if not self.has_complex_data:
                trial = self._try(complex_first=False)
        else:
            gives_complex = trial.u.dtype.kind == "c" or bool(trial.phi_x.imag.any())
            self.has_complex_data = gives_complex and _is_real(trial.x)

        self.is_finite = bool(np.isfinite(trial.x).all() and np.isfinite(trial.phi_x).all())
        self.is_single = not self._is_double or trial.phi_x.dtype in _SINGLE
        """Whether its products have only the digits of single precision."""
        size = float(np.vdot(trial.x, trial.x).real)
        self.is_matched = bool(abs(np.vdot(trial.u, trial.phi_x).real - size) <= 0.01 * size)
        """Whether `rmatvec` is the adjoint of `matvec`: ⟨u, ΦΦᴴu⟩ = ‖Φᴴu‖²."""
        self.products = self._products(trial)

    def _try(self, complex_first: bool) -> _Trial:
        """On a complex random vector; or on a real one, in whichever dtype the operator takes."""
        m = int(self._given.shape[0])
        draw = np.random.default_rng(0).standard_normal((m, 2), np.float32)
        first = draw.view(np.complex64)[:, 0] if complex_first else draw[:, 0]
        second = draw[:, 0] if complex_first else draw[:, 0].astype(np.complex64)
        try:
            return self._trial_on(first)
        except Exception:
            with suppress(Exception):
                return self._trial_on(second)
            raise

    def _trial_on(self, u: HostArray) -> _Trial:
        backend = self._backend
        m, n = map(int, self._given.shape)
        probe = self._in_own_precision(backend.asarray(u))
        model = self._in_own_precision(self._checked(self._given.rmatvec(self._copy(probe)), n))
        image = self._checked(self._given.matvec(self._copy(model)), m)
        return _Trial(probe, model, image, *map(backend.to_host, (probe, model, image)))

    def _commutes_with_i(self, trial: _Trial) -> bool:
        """Whether Φ(ix) = iΦx, which makes it linear over the complex numbers."""
        turned = self._checked(self._given.matvec(1j * trial.model), len(trial.u))
        error = np.linalg.norm(self._backend.to_host(turned) - 1j * trial.phi_x)
        return not error > _ROUNDING * np.linalg.norm(trial.phi_x)

    def _products(self, trial: _Trial) -> Products:
        backend = self._backend
        given = self._given
        m, n = map(int, given.shape)
        matvec = self._quickest(given, "matmat", given.matvec, trial.model, trial.image)
        rmatvec = self._quickest(given, "rmatmat", given.rmatvec, trial.probe, trial.model)

        def forward_of_parts(parts: Array) -> Array:
            parts = cast(backend, parts, trial.model.dtype)
            image = matvec(parts[:, 0::2] + 1j * parts[:, 1::2])
            return image if self.has_complex_data else real(backend, image)

        def adjoint_in_parts(vectors: Array) -> Array:
            return interleaved_parts(backend, rmatvec(cast(backend, vectors, trial.probe.dtype)))

        if self.has_complex_model:
            return Products((m, 2 * n), forward_of_parts, adjoint_in_parts)
        takes_complex = self.has_complex_data or trial.u.dtype.kind == "c"
        forward = partial(self._apply, matvec, takes_complex)
        adjoint = partial(self._apply, rmatvec, takes_complex)
        if self.has_complex_data:  # its real model may come in a complex dtype
            return Products((m, n), forward, lambda vectors: real(backend, adjoint(vectors)))
        return Products((m, n), forward, adjoint)

    def _in_own_precision(self, array: Array) -> Array:
        backend = self._backend
        complex_ = backend.xp.isdtype(array.dtype, "complex floating")
        return cast(backend, array, dtype_for(backend, double=self._is_double, complex_=complex_))

    def _copy(self, array: Array) -> Array:
        """An operator may overwrite its argument, or return the same buffer each time."""
        return self._backend.xp.asarray(array, copy=True)

    def _checked(self, vector: Array, length: int) -> Array:
        backend = self._backend
        home = home_of(vector)
        is_here = home is not None and home.xp is backend.xp and home.label == backend.label
        if not (is_here or is_numpy(backend)):
            raise TypeError(f"it returned a {type(vector).__name__} of another library or device")
        return self._copy(backend.xp.reshape(backend.asarray(vector), (length,)))

    def _quickest(self, given: Any, name: str, single: Product, x: Array, image: Array) -> Product:
        """The block product of this `name` if it too maps `x` to `image`, and else a loop."""
        backend = self._backend
        xp = self._backend.xp

        def at_once(vectors: Array) -> Array:
            return self._copy(backend.asarray(getattr(given, name)(self._copy(vectors).mT)).mT)

        def one_by_one(vectors: Array) -> Array:
            images = (backend.asarray(single(self._copy(one))) for one in xp.unstack(vectors))
            return xp.stack([self._copy(xp.reshape(one, image.shape)) for one in images])

        if _has_block_product(given, name):
            with suppress(Exception):
                error = at_once(xp.stack([x, -x])) - xp.stack([image, -image])
                if backend.to_host(xp.max(xp.abs(error)) <= 1e-3 * xp.max(xp.abs(image))):
                    return at_once
        return one_by_one

    def _apply(self, product: Product, takes_complex: bool, vectors: Array) -> Array:
        backend = self._backend
        xp = backend.xp
        if takes_complex or not is_complex(backend, vectors.dtype):
            return product(self._in_own_precision(vectors))
        # A real operator may drop the imaginary part.
        of_real = product(self._in_own_precision(xp.real(vectors)))
        of_imaginary = product(self._in_own_precision(xp.imag(vectors)))
        return cast(backend, of_real, vectors.dtype) + 1j * cast(
            backend, of_imaginary, vectors.dtype
        )


def _has_imaginary_part(vector: HostArray) -> bool:
    return bool(np.linalg.norm(vector.imag) > _ROUNDING * np.linalg.norm(vector))


def _is_real(vector: HostArray) -> bool:
    """By its dtype, or by its values unless they are all zero."""
    return bool(vector.dtype.kind != "c" or (vector.any() and not vector.imag.any()))


def _has_block_product(operator: Any, name: str) -> bool:
    """SciPy's and CuPy's default hands (N, 1) columns to a `matvec` that may need flat ones."""
    inherited = getattr(getattr(operator, "_matmat", None), "__qualname__", "")
    terms = [one for one in getattr(operator, "args", ()) if hasattr(one, "matvec")]
    return (
        hasattr(operator, name)
        and inherited != "LinearOperator._matmat"
        and getattr(operator, f"_CustomLinearOperator__{name}_impl", True) is not None
        and all(_has_block_product(one, each) for one in terms for each in ("matmat", "rmatmat"))
    )


def whitened(backend: Backend, phi: Products, factors: Array, sources: Array | None) -> Products:
    """WΦ. W is the (R, M) `factors`, or scales the rows at (R, 1) `sources` by (R, 1) `factors`."""
    rows = factors.shape[0]
    m, n = phi.shape
    if sources is None:

        def times(vectors: Array, matrix: Array) -> Array:
            dtype = backend.xp.result_type(vectors, matrix)
            return cast(backend, vectors, dtype) @ cast(backend, matrix, dtype)

        return Products(
            (rows, n),
            lambda x: times(phi.forward(x), factors.mT),
            lambda u: phi.adjoint(times(u, conj(backend, factors))),
        )
    places = np.full(m, rows)  # a row that is left out reads the padding
    live = np.flatnonzero(backend.to_host(factors))
    places[backend.to_host(sources)[live, 0]] = live
    back = backend.asarray(places)
    scales = factors[:, 0]
    return Products(
        (rows, n),
        lambda x: backend.take(phi.forward(x), sources[:, 0], axis=1) * scales,
        lambda u: phi.adjoint(backend.take(padded(backend, u * scales, rows + 1), back, axis=1)),
    )


def in_parts(backend: Backend, phi: Products) -> Products:
    """[Re Φ; Im Φ], of an operator that gives complex vectors for real ones."""
    xp = backend.xp
    m, n = phi.shape

    def forward(x: Array) -> Array:
        image = phi.forward(x)
        image = cast(backend, image, xp.result_type(image, xp.complex64))
        return xp.concat([xp.real(image), xp.imag(image)], axis=1)

    def adjoint(u: Array) -> Array:
        u = cast(backend, u, xp.result_type(u, xp.complex64))
        return phi.adjoint(u[:, :m] + 1j * u[:, m:])

    return Products((2 * m, n), forward, adjoint)
