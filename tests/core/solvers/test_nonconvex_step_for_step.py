"""With `steps = "paper"`, every vector sent and every answer of RapGrad and RapDual is the transcription's."""

import numpy as np
import pytest

from exchanges import draws_of
from support import make_data
from transcriptions import FAULTS, assert_follows
from transcriptions.problems import FiniteSum, Scad
from transcriptions.rapdual import Block, MultiBlock, rapdual, rapdual_constants
from transcriptions.rapgrad import rapgrad, rapgrad_constants

M = 3

each_network = pytest.mark.parametrize("faults", FAULTS.values(), ids=FAULTS)
each_version = pytest.mark.parametrize("full_batch", [False, True], ids=["randomized", "batch"])
each_inner_count = pytest.mark.parametrize("inner", [1.0, 0.1])


def rounds_for(steps, full_batch):
    """With room for the set-up and the certificates."""
    return int(1.1 * steps * (M if full_batch else 1)) + 20


@each_network
@each_version
@each_inner_count
def test_rapgrad_is_algorithms_1_and_2(inner, full_batch, faults):
    problem, scad = FiniteSum(*make_data(), M), Scad(0.1, 0.01)
    *_, s = rapgrad_constants(problem, scad, inner, full_batch)
    wanted = s + 10 if inner == 1 else 5 * s
    method = {"name": "rapgrad", "inner": inner, "full_batch": full_batch}
    steps = problem.steps(method, rounds_for(wanted, full_batch), scad.model, faults=faults)
    assert_follows(steps, rapgrad(problem, scad, draws_of(steps), inner, full_batch), at_least=wanted)


def multi_block(scad):
    rng = np.random.default_rng(0)

    def block(A):
        root = rng.standard_normal((A.shape[1], A.shape[1]))
        return Block(A, root @ root.T / 20, 0.3 * rng.standard_normal(A.shape[1]))

    # Starfed bounds |inverse(A_m) A_i| by the product of the norms, which is exact for a multiple of a rotation.
    A_m = 4 * np.linalg.qr(rng.standard_normal((4, 4))).Q
    # The common part gives A one leading direction, so that the estimate of its norm is exact too.
    blocks = [block(1 + 0.5 * rng.standard_normal((4, size))) for size in (2, 5, 3)]
    return MultiBlock(blocks, block(A_m), 3 * rng.standard_normal(4), scad)


@pytest.mark.one_in(4, rest="slow")
@each_network
@each_version
@each_inner_count
@pytest.mark.parametrize("scad", [Scad(0.3, 0.1), None], ids=["nonconvex", "convex"])
def test_rapdual_is_algorithms_3_and_4(tmp_path, scad, inner, full_batch, faults):
    problem = multi_block(scad)
    *_, s = rapdual_constants(problem, inner, full_batch)
    wanted = s + 10 if inner == 1 else 5 * s
    rounds = rounds_for(wanted, full_batch) + 30 * M * full_batch  # for the estimate of |A|
    steps = problem.steps(tmp_path, {"inner": inner, "full_batch": full_batch}, rounds, faults=faults)
    assert_follows(steps, rapdual(problem, draws_of(steps), inner, full_batch), at_least=wanted)
