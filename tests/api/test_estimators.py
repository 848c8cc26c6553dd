"""The scikit-learn estimators."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import reference
import starfed
from support import make_data


@parametrize_with_checks(
    [starfed.StarfedClassifier(), *(starfed.StarfedRegressor(loss=each) for each in ("squared", "poisson"))]
)
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


def test_estimators_fit_across_sites():
    X, y = make_data()
    sites = np.array(["north", "south", "west"])[np.arange(len(y)) % 3]
    classifier = starfed.StarfedClassifier(l2=0.01).fit(X, np.where(y, "yes", "no"), sites=sites)
    assert np.append(classifier.intercept_, classifier.coef_) == pytest.approx(reference.logistic(X, y, 0.01), abs=1e-7)
    assert list(classifier.result_["agents"]) == ["north", "south", "west"]
    regressor = starfed.StarfedRegressor(l2=0, l1=0.05).fit(sparse.csr_array(X), y, sites=sites)
    assert regressor.coef_ == pytest.approx(reference.least_squares(X, y, l1=0.05)[1:], abs=1e-7)


def test_a_fit_that_fails_leaves_no_model_behind():
    X, y = make_data("poisson")
    regressor = starfed.StarfedRegressor(loss="poisson").fit(X, y)
    with pytest.raises(ValueError, match=r"y\[0\] is a negative count"):
        regressor.fit(X[:, :2], -1 - y)
    with pytest.raises(NotFittedError):
        regressor.predict(X[:, :2])
