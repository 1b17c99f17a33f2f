"""The documentation and the checks that the estimators by maximum likelihood share."""

from sklearn_spatial._estimators.parameters import FLAG, RULES, Rule
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial.fields import MaternField

LIKELIHOOD_RULES: dict[str, Rule] = RULES | {
    "field": (
        lambda value: value is None or isinstance(value, MaternField),
        "a MaternField, from sklearn_spatial.fields, or None",
    ),
    "smooth": (
        lambda value: value is None or FLAG[0](value) or names_in(value) is not None,
        "True, False, or a list of variables",
    ),
}

PASSAGES = {
    "options": """\
field : MaternField or None, default=None
    A continuous random field over the map, added to ``Xβ``. Beside ``W`` it takes up what
    neighbours share, and leaves the lag to measure their influence on each other.
random_effects : str, list of str or None, default=None
    Columns of ``X`` that hold groups, and then are no features. Each level gets an intercept,
    and each column a variance. They may be crossed or nested. An unseen level gets the prior.
smooth : bool or list of str, default=False
    Features that get a penalised spline beside their linear term, with its smoothness
    estimated. True takes every number with over ten values. Beyond the training range only the
    linear term goes on.
{formula}
{panel}
{C}
{unlabelled}
{standardize}
{fit_intercept}
{conditional}
{new_rows}
max_iter : int, default=100
    The most steps in the search over the lags, the variances and the outcome's own parameters.
tol : float, default=1e-4
    The search stops when neither those parameters nor any unit's latent outcome, in
    standard deviations, would move by this much; with a field or splines, by ten times this.
{verbose}""",
    "likelihood_attributes": """\
lambda_ : float or ndarray of shape (n_periods,)
    The errors' dependence on ``error_W``, or zero without it.
field_range_, field_scale_ : float
    With a field: the distance at which its correlation is 0.14, and its standard deviation.
log_likelihood_ : float
    The log probability of all the training labels together.
aic_, bic_ : float
    Akaike's and the Bayesian information criterion; lower is better. Aliased features do
    not count as parameters, and a spline counts as one, its variance.""",
}
