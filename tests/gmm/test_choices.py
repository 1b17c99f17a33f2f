"""Features of the alternatives, and choice sets, in both multinomial classes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.api import datasets
from statsmodels.discrete.conditional_models import ConditionalLogit

from sklearn_spatial import SpatialMultinomialGMM, SpatialMultinomialLGMM, inspection
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights import KNNWeights

N, USES = 450, ["farm", "forest", "urban"]
SAMPLE = make_spatial_classification(N, random_state=0)
W, DENSE = SAMPLE.W, SAMPLE.W.toarray()
rng = np.random.default_rng(0)
RENTS = rng.normal(size=(N, 3)) + [5, 4, 6]
CAN = np.column_stack([rng.uniform(size=N) < 0.8, np.ones(N, bool), rng.uniform(size=N) < 0.7])
COLUMNS = [f"rent_{use}" for use in USES]
X = pd.DataFrame(np.where(CAN, RENTS, np.nan), columns=COLUMNS).assign(
    slope=rng.normal(size=N), can_farm=CAN[:, 0], can_build=1 * CAN[:, 2]
)
CHOICES = {
    "alternatives": {"rent": dict(zip(USES, COLUMNS, strict=True))},
    "available": {"farm": "can_farm", "urban": "can_build"},
}
KINDS = [SpatialMultinomialLGMM, SpatialMultinomialGMM]


def filtered(rho, values):
    inverse = np.linalg.inv(np.eye(N) - rho * DENSE)
    return inverse @ values / np.linalg.norm(inverse, axis=1, keepdims=True)


NOISE = -np.log(-special.log_ndtr(filtered(0.6, rng.normal(size=(N, 3)))))
UTILITY = filtered(0.3, RENTS - [5, 4, 6] + np.outer(X["slope"], [0, 1, -0.5])) + NOISE
CODES = np.where(CAN, UTILITY, -np.inf).argmax(axis=1)
y = pd.Series(np.array(USES)[CODES])


def dense_probabilities(model, table):
    rents = table[COLUMNS].where(CAN).fillna(X[COLUMNS].mean()).to_numpy()
    own = model.intercept_ + np.outer(table["slope"], model.coef_)
    index = filtered(model.rho_, own + model.alternative_coef_["rent"] * rents)
    return special.softmax(np.where(CAN, index, -np.inf), axis=1)


@pytest.fixture(scope="module", params=KINDS)
def model(request):
    return request.param(W, **CHOICES).fit(X, y)


@pytest.fixture
def unconditional(model):
    yield model.set_params(conditional=False)
    model.set_params(conditional=True)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("kind", KINDS)
def test_without_weights_it_is_the_conditional_logit(kind):
    units, uses = np.nonzero(CAN)
    dummies = np.eye(3)[uses, 1:]
    long = np.column_stack([dummies, dummies * X[["slope"]].to_numpy()[units], RENTS[CAN]])
    peer = ConditionalLogit(1 * (uses == CODES[units]), long, groups=units)
    peer = peer.fit(method="newton", disp=False)
    table = kind(**CHOICES).fit(X, y).coef_table()
    assert table.index[-1] == ("rent", "")
    assert_allclose(table[["coef", "std_err"]].T, [peer.params, peer.bse], rtol=1e-5)


def test_the_travel_modes_have_the_estimates_in_greenes_textbook():
    long = datasets.modechoice.load_pandas().data.astype({"mode": int})
    wide = long.pivot(index="individual", columns="mode")
    wide.columns = [f"{name}_{mode}" for name, mode in wide.columns]
    alternatives = {name: {m: f"{name}_{m}" for m in range(1, 5)} for name in ("gc", "ttme")}
    model = SpatialMultinomialGMM(alternatives=alternatives | {"income": {1: "hinc_1"}})
    model.fit(wide.filter(regex="gc|ttme|hinc_1"), long.query("choice == 1")["mode"].to_numpy())
    assert_allclose(model.alternative_coef_, [-0.01550, -0.09612, 0.01329], atol=1e-5)
    assert model.summary().statistics.loc["Log-likelihood", "value"] == pytest.approx(-199.1284)


def test_probabilities_follow_the_dense_formula(unconditional):
    assert_allclose(unconditional.predict_proba(X), dense_probabilities(unconditional, X), 1e-8)


def test_full_gmm_maximises_the_dense_marginal_likelihood():
    model = SpatialMultinomialGMM(W, conditional=False, **CHOICES).fit(X, y)

    def likelihood(name, change):
        other = pickle.loads(pickle.dumps(model))
        setattr(other, name, getattr(other, name) + change)
        return np.log(dense_probabilities(other, X)[np.arange(N), CODES]).sum()

    for name in ("rho_", "alternative_coef_"):
        assert abs(likelihood(name, 1e-4) - likelihood(name, -1e-4)) < 1e-6


def test_an_unavailable_class_is_impossible_and_its_features_are_not_read(model):
    probabilities = model.predict_proba(X)
    assert (probabilities[~CAN] == 0).all()
    assert (probabilities[CAN] > 0).all()
    assert model._results.conditioning is not None
    assert_allclose(model.predict_interval(X)[~CAN], 0, atol=1e-12)
    coded = X.fillna(-999)
    assert_allclose(model.predict_proba(coded), probabilities)
    assert_allclose(type(model)(W, **CHOICES).fit(coded, y).coef_table(), model.coef_table())
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_proba(X), probabilities)


def test_no_result_depends_on_the_base_the_names_or_the_rents_level(model):
    names = dict(zip(USES, [3, 2, 1], strict=True))
    options = {
        "alternatives": {"rent": {names[use]: f"rent_{use}" for use in USES}},
        "available": {3: "can_farm", 1: "can_build"},
    }
    table = X.assign(**{name: 1e3 * X[name] + 1e6 * k for k, name in enumerate(COLUMNS)})
    other = type(model)(W, base_class=2, **options).fit(table, y.map(names))
    assert_allclose(other.predict_proba(table)[:, ::-1], model.predict_proba(X), atol=1e-6)
    assert_allclose(other.coef_table()["z"][-2:], model.coef_table()["z"][-2:], rtol=1e-5)


@pytest.mark.parametrize("new_rows", ["alone", "together"])
def test_new_and_changed_rows_use_their_own_rents_and_choice_sets(new_rows):
    table = X.assign(east=SAMPLE.coords.iloc[:, 0], north=SAMPLE.coords.iloc[:, 1])
    model = SpatialMultinomialLGMM(KNNWeights(5, ["east", "north"]), new_rows=new_rows, **CHOICES)
    model.fit(table[:400], y[:400])
    table.loc[449, "east"] = 50
    for rows in (table[400:], table[:50]):
        before, can = model.predict_proba(rows), CAN[rows.index]
        after = model.predict_proba(rows.assign(rent_forest=rows["rent_forest"] + 1))
        assert (before[~can] == 0).all()
        assert (after[:, 1] > before[:, 1])[can.sum(axis=1) > 1].all()
        assert (model.predict_proba(rows.assign(can_farm=False))[:, 0] == 0).all()


def test_average_predictions_keep_an_impossible_class_at_zero(model):
    table = inspection.average_prediction(model, X, by="can_farm")
    expected = pd.DataFrame(model.predict_proba(X)).groupby(CAN[:, 0]).mean()
    assert_allclose(table["estimate"], expected.T.to_numpy().ravel(), atol=1e-6)
    assert_allclose(table.iloc[0], 0, atol=1e-12)
    assert (table["std_err"][1:] > 0).all()


def test_own_and_cross_effects_and_elasticities_follow_the_dense_probabilities(unconditional):
    def slopes(step):
        up, down = (X.assign(rent_farm=X["rent_farm"] + 1e-5 * s * step) for s in (1, -1))
        return np.subtract(*(dense_probabilities(unconditional, t) for t in (up, down))) / 2e-5

    shares, effects = dense_probabilities(unconditional, X), unconditional.effects()
    assert_allclose(effects.loc["rent_farm", "total"], slopes(1).mean(axis=0), rtol=1e-5)
    own = np.diag(filtered(unconditional.rho_, np.eye(N))) * unconditional.alternative_coef_["rent"]
    direct = own[:, None] * shares * (np.eye(3)[0] - shares[:, :1])
    assert_allclose(effects.loc["rent_farm", "direct"], direct.mean(axis=0), rtol=1e-5)
    elasticities = np.ma.masked_array(slopes(X["rent_farm"]), ~CAN) / np.where(CAN, shares, 1)
    found = unconditional.effects(method="eyex").loc["rent_farm", "total"]
    assert_allclose(found, elasticities.mean(axis=0), rtol=1e-4)


def test_a_scenario_is_the_change_in_the_dense_probabilities(unconditional):
    subsidy = X.assign(rent_farm=X["rent_farm"] + 0.5)
    change = dense_probabilities(unconditional, subsidy) - dense_probabilities(unconditional, X)
    table = inspection.scenario(unconditional, X, subsidy)
    assert_allclose(table.xs("all", level=-1)["change"], change.mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_an_absorbing_class_gives_no_warning_and_no_base_level_matters(kind):
    before = np.random.default_rng(1).choice(USES, N, p=[0.4, 0.4, 0.2])
    table = X[["slope"]].assign(before=before, rural=before != "urban")
    target, found = y.where(table["rural"], "urban"), []
    for base in ("farm", "urban"):
        formula = f"slope + C(before, contr.treatment({base!r}))"
        model = kind(W, formula=formula, available={"farm": "rural", "forest": "rural"})
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found.append(model.fit(table, target).predict_proba(table))
    assert_allclose(*found, atol=1e-5)
    assert (found[0][~table["rural"]] == [0, 0, 1]).all()
    errors = model.coef_table()["std_err"]
    assert errors.notna().tolist() == [False] * 2 + [True] * 2 + [False] * 4 + [True]
    assert "never available together" in " ".join(model.summary().split())


def test_units_with_one_choice_change_nothing_without_weights():
    whole = SpatialMultinomialGMM(**CHOICES).fit(X, y).coef_table()
    has_choice = CAN.sum(axis=1) > 1
    assert_allclose(
        SpatialMultinomialGMM(**CHOICES).fit(X[has_choice], y[has_choice]).coef_table(), whole, 1e-6
    )


def test_alternatives_alone_two_classes_and_a_class_left_out():
    table, target = X[["rent_forest"]], y == "forest"
    model = SpatialMultinomialGMM(W, alternatives={"rent": {True: "rent_forest"}})
    usual = SpatialMultinomialGMM(W).fit(table, target)
    assert_allclose(model.fit(table, target).coef_table(), usual.coef_table(), rtol=0.1, atol=1e-3)
    assert_allclose(model.alternative_coef_, usual.coef_[1], rtol=1e-4)


def changed(row, **values):
    table = X.copy().astype({"can_farm": float})
    table.loc[row, list(values)] = list(values.values())
    return table


FARM = int(np.argmax(CODES == 0))
RENT = CHOICES["alternatives"]["rent"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(FARM, can_farm=0), {}, rf"\('farm'\) is not available in 1 row \({FARM}\)"),
        (changed(7, can_farm=2), {}, r"must be true or false .* 2.* in 1 row \(7\)"),
        (changed(7, can_farm=np.nan), {}, r"must be true or false .* in 1 row \(7\)"),
        (changed(7, rent_forest=np.nan), {}, r"'rent_forest' .* missing \(NaN\) in 1 row \(7\)"),
        (X.fillna(0), {"available": dict.fromkeys(USES, "can_farm")}, "No class is available in"),
        (X, {"available": {"farms": "can_farm"}}, "names the class 'farms'"),
        (X, {"alternatives": {"rent": RENT | {"lake": "slope"}}}, "names the class 'lake'"),
        (X, {"alternatives": {"rent": RENT | {"farm": "rent_frm"}}}, "names 'rent_frm'"),
        (X, {"alternatives": {"rent": COLUMNS}}, "must map classes of y to one column"),
        (X, {"alternatives": COLUMNS}, "must be a dict"),
        (X, {"alternatives": {"slope": RENT}}, "the name 'slope'"),
        (X, {"alternatives": {"rent": RENT, "again": RENT}}, "'again' of alternatives has no"),
        (X, {"alternatives": {"rent": RENT, "s": dict.fromkeys(USES, "slope")}}, "'s' .* is equal"),
    ],
)
def test_bad_input_shows_its_rows_or_its_name(table, options, message):
    with pytest.raises(ValueError, match=message):
        SpatialMultinomialLGMM(W, **CHOICES | options).fit(table, y)


def test_bad_rows_to_predict_are_shown_too(model):
    with pytest.raises(ValueError, match=r"'rent_forest' .* missing \(NaN\) in 1 row .*7"):
        model.predict(changed(7, rent_forest=np.nan))
