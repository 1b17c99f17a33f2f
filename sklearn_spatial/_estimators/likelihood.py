"""The documentation that the estimators by maximum likelihood share."""

PASSAGES = {
    "options": """\
{formula}
{panel}
{C}
{unlabelled}
{standardize}
{fit_intercept}
{conditional}
{new_rows}
max_iter : int, default=100
    The most steps in the search over the lags and the outcome's own parameters.
tol : float, default=1e-4
    The search stops when neither those parameters nor any unit's latent outcome, in
    standard deviations, would move by this much.
{verbose}""",
    "likelihood_attributes": """\
lambda_ : float or ndarray of shape (n_periods,)
    The errors' dependence on ``error_W``, or zero without it.
log_likelihood_ : float
    The log probability of all the training labels together.
aic_, bic_ : float
    Akaike's and the Bayesian information criterion; lower is better. Aliased features do
    not count as parameters.""",
}
