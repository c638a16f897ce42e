"""The compiled profiles against NumPy's, and the vector instructions in the inner loops."""

import platform
import re

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgeograph import kernels
from skgeograph.engine.multiply.direct import _loops as loops
from skgeograph.kernels._compiled import Profile, apply_profile

KERNELS = [
    kernels.Gaussian(0.7),
    kernels.Exponential(2.0),
    *(kernels.Matern(0.8, nu) for nu in (0.5, 1.5, 2.5, np.inf)),
    *(kernels.Student(0.5, power) for power in (0.5, 1, 1.5, 2.5, 3.3, 15, 16)),
    *(kernels.Power(exponent) for exponent in (-1.5, -1, -0.5, -0.3, 0, 0.5, 1.7, 3)),
    kernels.Log(),
    kernels.Log(0.5, 0.0),
    kernels.Log(2.0, 3.0),
    kernels.PiecewiseExponential(0.5, 4.0),
    kernels.Threshold(1.5),
    kernels.RadialPolynomial([1.0, 0.5, 0.0, 2.0]),
    kernels.Radial(np.sqrt),
    kernels.Polynomial(3, 0.5, -30.0),
    kernels.Polynomial(17, 0.1, -5.0),
    kernels.Linear(),
    kernels.AbsInnerProduct(),
]

vectorising = pytest.mark.skipif(
    bool(numba.config.BOUNDSCHECK) or platform.machine() not in ("x86_64", "AMD64", "arm64"),
    reason="bounds checks stop loops from vectorising, and other processors may have no vectors",
)


@numba.njit
def _apply(address, params, buffer, count):
    apply_profile(address, params, buffer, count)


def compiled(kernel, t, count=None):
    profile, values = Profile(kernel, t.dtype), t.copy()
    _apply(profile.address, profile.params, values, len(t) if count is None else count)
    profile.raise_failure()
    return values


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_compiled_profile_is_numpys(kernel, dtype):
    t = np.append(0, np.geomspace(1e-6, 40, 500)).astype(dtype)
    if kernel.facts.argument == "inner":
        t[::2] *= -1
    with np.errstate(divide="ignore"):
        exact = kernel.profile(t.astype(np.float64))
    # Rounding an argument of up to 40 moves an exponential by as many units in the last place.
    assert_allclose(compiled(kernel, t), exact, rtol=64 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(), kernels.Radial(np.exp)], ids=repr)
def test_entries_beyond_the_count_are_left_alone(kernel):
    values = compiled(kernel, np.full(40, 2.0), count=19)
    assert (values[:19] != 2).all() and (values[19:] == 2).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gaussian_is_right_down_to_underflow_and_zero_beyond(dtype):
    last = -np.log(np.finfo(dtype).tiny)
    t = np.linspace(0, 0.999 * last, 2000).astype(dtype)
    exact = np.exp(-t.astype(np.float64))
    # Rounding the exponent, whatever gamma is, costs t units in the last place.
    assert (abs(compiled(kernels.Gaussian(), t) / exact - 1) <= (4 + t) * np.finfo(dtype).eps).all()
    assert not compiled(kernels.Gaussian(), np.array([1.1 * last, 1e30, np.inf], dtype)).any()


@pytest.mark.parametrize("kernel", [kernels.Power(20.3), kernels.Log(20.0)], ids=repr)
def test_overflow_never_gives_a_wrong_finite_value(kernel):
    t = np.geomspace(1e17, 1e300, 300)
    values = compiled(kernel, t)
    right = 20 * np.log(t) if isinstance(kernel, kernels.Log) else np.inf
    assert (~np.isfinite(values) | np.isclose(values, right)).all()


def test_an_error_in_a_users_function_comes_out_of_compiled_code():
    def broken(z):
        raise ZeroDivisionError("from f")

    with pytest.raises(ZeroDivisionError, match="from f"):
        compiled(kernels.Radial(broken), np.ones(5))


def has_vector_arithmetic(llvm):
    return re.search(r"= f(mul|add|sub)[a-z ]* <\d+ x (float|double)>", llvm) is not None


@vectorising
@pytest.mark.parametrize(
    "kernel",
    [kernels.Gaussian(), kernels.Student(1.0, 2.0), kernels.Power(-0.5), kernels.Power(0.3)],
    ids=repr,
)
def test_profiles_use_vector_instructions(kernel):
    # Code that was loaded from the cache cannot be inspected, so a copy is compiled.
    pointer = numba.types.CPointer(numba.float64)
    signature = numba.void(pointer, numba.intp, pointer)
    copy = numba.cfunc(signature, error_model="numpy", fastmath={"contract"})(kernel._formula()[0])
    assert has_vector_arithmetic(copy.inspect_llvm())


@vectorising
@pytest.mark.parametrize("name", ["fill_distances", "contract"])
def test_the_direct_products_loops_use_vector_instructions(name):
    loop = getattr(loops, name)
    options = {key: loop.targetoptions[key] for key in ("fastmath", "error_model")}
    copy = numba.njit(**options)(loop.py_func)
    strip, block = np.zeros(loops.ROWS * loops.WIDTH, np.float32), np.zeros((3, 16), np.float32)
    rest = (block, block) if name == "fill_distances" else (block, block, block, (0, 0), True)
    copy(strip, 8, 8, 0, 0, *rest)
    assert has_vector_arithmetic(copy.inspect_llvm(copy.signatures[0]))
