"""The members at the start of a run."""

import numpy as np

from enkbs.assimilation.robust.plan import Plan
from enkbs.base.arrays import Floats
from enkbs.models.model import Model


def initial_members(model: Model, plan: Plan) -> Floats:
    """(member, variable). An ensemble of another size gives only its mean and covariance."""
    joint = model.initial_joint
    if joint is None:
        return model.initial_mean + model.initial_std * initial_normals(plan, len(model.variables))
    if joint.members is not None and joint.members.shape[1] == plan.members:
        return joint.members.T
    return joint.mean + initial_normals(plan, joint.root.shape[1]) @ joint.root.T


def initial_normals(plan: Plan, variables: int) -> Floats:
    """(member, variable), with exactly mean 0 and variance 1, and uncorrelated if they can be."""
    count = plan.members
    normals = np.random.default_rng(int(plan.key)).standard_normal((plan.independent, variables))
    normals = np.vstack([normals, -normals])[:count]
    normals -= normals.mean(axis=0)
    if count > variables and not plan.localized:
        basis, triangle = np.linalg.qr(normals)
        normals = basis * np.sign(triangle.diagonal())
    return normals / normals.std(axis=0, ddof=1)
