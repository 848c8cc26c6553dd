"""The papers' algorithms in plain NumPy and in the papers' symbols. Where a paper leaves a constant open, they
take Starfed's; in particular the whole sum's Lipschitz constant is the sum of the sites'.

Each is a generator. It takes its random choices from `draws`, and at every step yields the vector that the step
sends to an agent and the answer so far. An underlined x is `x_under`, and x^(t-2) is `x_before`.
"""

from itertools import islice

import numpy as np

FAULTS = {"reliable": {}, "lossy": {"response_probability": 0.5, "lost_reply_probability": 0.2}}


def assert_follows(steps, transcription, at_least, answer=lambda step: step.point):
    assert len(steps) >= at_least
    sent, answers = zip(*islice(transcription, len(steps)), strict=True)
    np.testing.assert_allclose([step.request.vector for step in steps], sent, rtol=0, atol=1e-11)
    np.testing.assert_allclose([answer(step) for step in steps], answers, rtol=0, atol=1e-11)
