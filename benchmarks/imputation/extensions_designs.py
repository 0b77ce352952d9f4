"""The surveys of `sj.simulate_surveys`, each changed so that one extension is the true model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from formulaic import model_matrix

import surveyjax as sj
from surveyjax.data.simulated import CONTROLS
from surveyjax.jobs.imputation.simulate import FOOD_NOISE, SLOPE

WAVES, PERSISTENCE, TASTE_SHARE = 9, 0.8, 0.4
MODEL = {
    "outcome": "log(ndur)",
    "proxies": "log(food)",
    "regressors": "log(income)",
}
OPTIONS = {
    "slopes": {"slopes_by": "C(educ)"},
    "reporting": {"reporting_error_by": "band", "noise_by": "band"},
    "instruments": {"outcome_instruments": "log(wage)"},
    "sources": {"outcome": ["log(ndur)", "log(diary)"], "recipient_outcome": "log(ndur)"},
    "panel": {"id": "family", "time": "year", "dynamics": "ar1"},
    "quadratic": {"demand": "quadratic"},
}


def simulate(case: str, rows: tuple[int, int]) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """The donors and the recipient."""
    surveys = sj.simulate_surveys(donor_rows=rows[0], recipient_rows=rows[1])
    donor, recipient = surveys.donor, surveys.recipient
    rng = np.random.default_rng(1)
    both = (donor, np.log(donor["ndur"])), (recipient, surveys.truth)
    centre = surveys.truth.mean()

    def noise(frame: pd.DataFrame, sd: float | np.ndarray) -> np.ndarray:
        return sd * rng.normal(size=len(frame))

    for frame, outcome in both:
        if case == "slopes":
            extra = 0.06 * (frame["educ"] == "dropout") - 0.08 * (frame["educ"] == "college")
            frame["food"] *= np.exp(extra * (outcome - centre))
        elif case == "reporting":
            band = rng.integers(3, size=len(frame))
            frame["band"] = np.array(["a", "b", "c"])[band]
            frame["food"] *= np.exp(-0.05 * band + noise(frame, 0.08 * band))
        elif case == "quadratic":
            frame["food"] *= np.exp(-0.1 * (outcome - centre) ** 2)

    if case == "instruments":
        donor["wage"] = np.exp(np.log(donor["ndur"]) - 7 + noise(donor, 0.4))
        donor["ndur"] *= np.exp(noise(donor, 0.15))
    elif case == "sources":
        donor["diary"] = donor["ndur"] * np.exp(noise(donor, 0.25) - 0.1)
        donor["ndur"] *= np.exp(noise(donor, 0.15))
        measured = np.exp(surveys.truth + noise(recipient, 0.15))
        recipient["ndur"] = measured.where(recipient["year"] >= 1991)
        half = len(donor) // 2
        return [donor[:half], donor[half:].drop(columns="diary")], recipient
    elif case == "panel":
        _link(recipient, surveys.truth.to_numpy(), rng)
    return [donor], recipient


def write_inputs(folder: Path, case: str, rows: tuple[int, int], controls: str = CONTROLS) -> None:
    """CSV files and options for us, and finished arrays for the peers."""
    donors, recipient = simulate(case, rows)
    for number, donor in enumerate(donors, 1):
        donor.to_csv(folder / f"donor_{number}.csv", index=False)
    recipient.to_csv(folder / "recipient.csv", index=False)
    (folder / "options.json").write_text(json.dumps(MODEL | OPTIONS[case] | {"controls": controls}))
    np.savez(folder / "arrays.npz", **_arrays(case, donors, recipient, controls))


def _arrays(case: str, donors: list[pd.DataFrame], recipient: pd.DataFrame, terms: str) -> dict:
    """Columns centred and scaled as in the donor, or in the only survey that has them."""
    both = pd.concat([*donors, recipient], ignore_index=True)
    in_donor = np.arange(len(both)) < len(both) - len(recipient)
    arrays: dict = {}

    def add(name: str, values: np.ndarray, like: np.ndarray | None = None) -> tuple:
        own = (values if like is None else like)[in_donor]
        centre, scale = own.mean(axis=0), own.std(axis=0)
        scaled = (values - centre) / scale
        arrays[f"donor_{name}"], arrays[f"recipient_{name}"] = scaled[in_donor], scaled[~in_donor]
        return centre, scale

    def columns(terms: str) -> pd.DataFrame:
        return model_matrix(terms, both).iloc[:, 1:]

    def with_column(design: np.ndarray, values: pd.Series) -> np.ndarray:
        return np.column_stack([design, (values - values.mean()) / values.std(ddof=0)])

    logs = np.log(both.filter(["food", "ndur", "diary", "income", "wage"]))
    _, arrays["food_scale"] = add("food", logs["food"].to_numpy())
    arrays["centre"], arrays["outcome_scale"] = add("ndur", logs["ndur"].to_numpy())
    controls = columns(terms + " + C(band)" * (case == "reporting")).to_numpy()
    _, arrays["control_scale"] = add("controls", controls)
    for name in ("donor_controls", "recipient_controls"):
        arrays[name] = np.ascontiguousarray(np.insert(arrays[name], 0, 1.0, axis=1))
    arrays["donor_design"], income = arrays["donor_controls"], logs["income"][~in_donor]
    arrays["recipient_design"] = with_column(arrays["recipient_controls"], income)
    arrays["income_scale"] = income.std(ddof=0)

    if case == "slopes":
        shifters = columns("C(educ)")
        arrays["shifter_centre"], arrays["shifter_scale"] = add("shifters", shifters.to_numpy())
        arrays["shifter_names"] = np.array(list(shifters))
    elif case == "reporting":
        arrays["donor_band"], arrays["recipient_band"] = (
            controls[rows, -2:] for rows in (in_donor, ~in_donor)
        )
    elif case == "instruments":
        arrays["donor_design"] = with_column(arrays["donor_design"], logs["wage"][in_donor])
    elif case == "sources":
        add("diary", logs["diary"].to_numpy(), like=logs["ndur"].to_numpy())
        second = arrays["second_donor"] = 1.0 * (np.arange(in_donor.sum()) >= len(donors[0]))
        design = arrays["donor_design"]  # each donor has its own equation for the outcome
        arrays["donor_design"] = np.hstack(
            [design * (1 - second)[:, None], design * second[:, None]]
        )
    elif case == "panel":
        rows = recipient.assign(row=np.arange(len(recipient))).sort_values("year")
        before = rows.groupby("family")[["row", "year"]].shift().loc[recipient.index]
        arrays["follows"] = 1.0 * before["row"].notna().to_numpy()
        arrays["previous"] = before["row"].fillna(0).to_numpy(int)
        arrays["gap"] = (recipient["year"] - before["year"]).fillna(1).to_numpy()
        arrays["family"] = pd.factorize(recipient["family"])[0]
    return arrays


def _link(recipient: pd.DataFrame, outcome: np.ndarray, rng: np.random.Generator) -> None:
    """Deal each year's rows out to households, whose spending and tastes for food then persist."""
    wave = (recipient["year"] - recipient["year"].min()).to_numpy()
    counts = np.bincount(wave)
    households, family = max(len(recipient) // WAVES, counts.max()), np.zeros(len(wave), int)
    paths = rng.normal(size=(len(counts), households))
    for year, count in enumerate(counts):
        family[wave == year] = rng.choice(households, count, replace=False)
        if year:
            paths[year] = PERSISTENCE * paths[year - 1] + (1 - PERSISTENCE**2) ** 0.5 * paths[year]

    def split(values: np.ndarray, terms: str) -> tuple[np.ndarray, float]:
        design = model_matrix(terms, recipient).to_numpy()
        fitted = design @ np.linalg.lstsq(design, values)[0]
        return fitted, float(np.std(values - fitted))

    mean, sd = split(outcome, f"{CONTROLS} + log(income)")
    intercept, _ = split(np.log(recipient["food"].to_numpy()) - SLOPE * outcome, CONTROLS)
    errors = TASTE_SHARE**0.5 * rng.normal(size=households)[family]
    errors += (1 - TASTE_SHARE) ** 0.5 * rng.normal(size=len(wave))
    spending = mean + sd * paths[wave, family]
    recipient["family"] = family
    recipient["food"] = np.exp(intercept + SLOPE * spending + FOOD_NOISE * errors)
