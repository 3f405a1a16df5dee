"""How the errors of different areas' means go together."""

from itertools import combinations_with_replacement

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Relation
from xr_nscov.kriging.forecaster import Forecaster
from xr_nscov.kriging.predictor import Predictor, Related, as_correlation, error_covariance
from xr_nscov.kriging.process import Targets

Areas = list[tuple[Targets, Floats]]


def covariance_between_areas(forecaster: Forecaster, areas: Areas) -> Floats:
    """Return the (time, area, area) covariance of errors, given each area's nodes and their weights.

    It joins the standard errors on the data's scale by the correlations on the Gaussian one, which is
    exact without a transform.
    """
    errors = np.hstack([forecaster.over_areas(nodes, weights[None])[1] for nodes, weights in areas])
    covariances, means = np.zeros((len(errors), len(areas), len(areas))), []
    for member in forecaster.members:
        related = _relate(member, areas)
        covariances += [error_covariance(related, time) for time in range(len(errors))]
        offset = np.column_stack([member.offset(nodes) @ weights for nodes, weights in areas])
        means.append(member.combine(offset, [each._replace(prior=each.prior.diagonal()) for each in related]).mean)
    departures = means - np.mean(means, axis=0)
    covariances += np.einsum("dta,dtb->tab", departures, departures)
    return np.array([as_correlation(each) for each in covariances]) * errors[:, :, None] * errors[:, None]


def _relate(predictor: Predictor, areas: Areas) -> list[Related]:
    priors = np.empty((len(predictor.parts), len(areas), len(areas)))
    for (i, (a, of_a)), (j, (b, of_b)) in combinations_with_replacement(enumerate(areas), 2):
        relation = Relation(a.sites, b.sites)
        for prior, part in zip(priors, predictor.parts, strict=True):
            prior[i, j] = prior[j, i] = of_a @ relation(part.kriger.layer.covariance)[0] @ of_b
    averaged = [
        [(weights @ cross, weights @ drift) for _, _, cross, drift in predictor.relate(nodes.sites)]
        for nodes, weights in areas
    ]
    return [
        Related(part, prior, *map(np.array, zip(*rows, strict=True)))
        for part, prior, rows in zip(predictor.parts, priors, zip(*averaged, strict=True), strict=True)
    ]
