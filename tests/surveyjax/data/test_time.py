"""Time that is not a run of calendar years gives the same fit, or is refused with the way out."""

import numpy as np
import pandas as pd
import pytest

import surveyjax as sj
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey
from surveyjax.io.metadata import describe
from surveyjax.log import Log
from tests.surveyjax.jobs.two_sample.surveys import fit, pair

YEARS = [1997, 1998, 1999, 2000, 2001, 2002]
QUARTERS = pd.period_range("1999Q3", periods=6, freq="Q")
MONTHS = pd.period_range("1999-10", periods=6, freq="M")
DATES = pd.to_datetime([f"{year}-0{3 + year % 4}-1{year % 9}" for year in YEARS])
DIFFERENCES = {"panel": "first-differences", "id": "id", "time": "year"}
INCOME = {"income": "log(income)", "id": "id", "time": "year"}


def read(waves, labels=None, display=None):
    """The times given to one household's waves, and the log."""
    frame = pd.concat([pd.DataFrame({"id": k, "t": waves}) for k in range(3)])
    describe(frame, formats={"t": display} if display else {})
    if labels:
        describe(frame, value_labels={"t": list(labels.items())})
    survey = Survey(frame, "data", Log())
    index = PanelIndex.of_years(survey, "id", "t")
    return index.times[index.wave][: len(waves)].tolist(), survey.log


@pytest.mark.parametrize(
    "waves",
    [
        [97, 98, 99, 0, 1, 2],
        ["97", "98", "99", "00", "01", "02"],
        [97, 98, 99, 2000, 2001, 2002],
        *(DATES, DATES.date, DATES.tz_localize("UTC"), DATES.astype("date32[pyarrow]")),
        *(DATES.to_period("Y"), DATES.to_period("M"), DATES.to_period("Q")),
        *(DATES.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%b %Y", "%Ym%m")),
        *(DATES.strftime(form).astype(int) for form in ("%Y%m%d", "%Y%m")),
        [10 * year + 2 for year in YEARS],
        [f"{year}/{(year + 1) % 100:02}" for year in YEARS],
        [100 * year + (year + 1) % 100 for year in YEARS],
        [f"Wave {k} ({year})" for k, year in enumerate(YEARS)],
    ],
)
def test_yearly_waves(waves):
    times, log = read(waves)
    assert times == YEARS
    assert "is year 1997" in log.notes[0]


@pytest.mark.parametrize(
    ("waves", "unit"),
    [
        *(
            (waves, "quarter")
            for waves in (QUARTERS, QUARTERS.to_timestamp(), QUARTERS.astype(str))
        ),
        (10 * QUARTERS.year + QUARTERS.quarter, "quarter"),
        (100 * QUARTERS.year + QUARTERS.quarter, "quarter"),
        (np.float32(QUARTERS.year + QUARTERS.quarter / 10), "quarter"),
        (QUARTERS.year + (QUARTERS.quarter - 1) / 4, "quarter"),
        (QUARTERS.strftime("Q%q %Y"), "quarter"),
        ([993, 994, 1, 2, 3, 4], "quarter"),
        (100 * MONTHS.year + MONTHS.month, "month"),
        (MONTHS.year + MONTHS.month / 100, "month"),
        ([9910, 9911, 9912, 1, 2, 3], "month"),
        (MONTHS.astype(str), "month"),
        ([20011, 20012, 20021, 20022, 20031, 20032], "half-year"),
        ([200101, 200105, 200109, 200201, 200205, 200209], "4-month period"),
        ([f"wave {k}" for k in range(1, 7)], "wave"),
    ],
)
def test_other_periods_are_numbered(waves, unit):
    times, log = read(waves)
    assert times == [1, 2, 3, 4, 5, 6]
    assert f"One step in time is a {unit}" in log.notes[0]


@pytest.mark.parametrize(
    "waves",
    [YEARS, [1, 2, 3], [0, 1, 5], [80, 85, 90], [98, 99, 100, 101], [164, 165, 166], range(1, 100)],
)
def test_plain_numbers_stand_without_a_word(waves):
    assert read(waves) == (list(waves), Log())


def test_gaps_are_kept():
    assert read([20013, 20014, 20022])[0] == [1, 2, 4]
    assert read([97, 99, 1, 3])[0] == [1997, 1999, 2001, 2003]
    assert read([20011, 20012, 20013, 20014])[0] == [20011, 20012, 20013, 20014]


@pytest.mark.parametrize(
    ("waves", "times", "message"),
    [
        ([492, 504, 516], [2001, 2002, 2003], "%tm"),
        ([164, 168, 172], [2001, 2002, 2003], "%tq"),
        ([2, 3, 4, 99], [2002, 2003, 2004, 1999], "99 is year 1999.*missing="),
        ([0, 12, 24], [0, 12, 24], "12 years apart"),
    ],
)
def test_a_guess_is_a_warning(waves, times, message):
    with pytest.warns(sj.InferenceWarning, match=message):
        assert read(waves)[0] == times


def test_a_stata_format_settles_what_the_numbers_count():
    assert read([492, 505, 516], display="%tm")[0] == [2001, 2002, 2003]
    assert read([15000, 15365, 15730], display="%tdCCYY")[0] == [2001, 2002, 2003]
    assert "is a quarter" in read([164, 165, 166], display="%tq")[1].notes[0]
    assert read(YEARS, display="%tm")[0] == YEARS


def test_labelled_waves():
    years = {1: "1996", 2: "1997", 3: "1999"}
    for waves in [1, 2, 3], pd.Categorical(years.values()):
        assert read(waves, years)[0] == [1996, 1997, 1999]
    names = {1: "Baseline", 2: "Midline", 4: "Endline"}
    assert read(pd.Categorical(names.values()), names)[0] == [1, 2, 4]
    with pytest.warns(sj.MissingCodeWarning, match="Refused"):
        read([1, 2, 3, 9], {9: "Refused"})


def test_fieldwork_over_new_year_is_one_wave():
    dates = pd.to_datetime(["2001-12-20", "2003-01-10", "2003-11-30", "2005-02-01"])
    assert read(dates)[0] == [2001, 2002, 2003, 2004]


@pytest.mark.parametrize(
    ("waves", "message"),
    [
        (["spring", "autumn"], "cannot be read as times.*calendar years"),
        (["01/02/2001", "01/03/2001", "01/04/2001"], "pd.to_datetime"),
        (["2001", "2002", "later"], "text such as 'later'"),
        (pd.date_range("2001-01-01", periods=9, freq="W"), "number them"),
        ([15000, 15365, 15730], "%td"),
        ([200101, 200102, 200201, 200301, 200401, 200412, 200501, 200601], "each wave's year"),
        (pd.to_datetime(["2001-05-01", "2002-05-01", "2002-05-01", "2003-05-01"]), "appears twice"),
    ],
)
def test_refusals_give_the_way_out(waves, message):
    with pytest.raises(sj.DataError, match=message):
        read(waves)


def interview_dates(years):
    days = np.random.default_rng(0).integers(0, 365, len(years))
    return pd.to_datetime(years.astype(str), format="%Y") + pd.to_timedelta(days, unit="D")


@pytest.mark.parametrize(
    ("job", "truth", "roles"),
    [
        ("income_process", {"rho": 0.7, "var_initial": 0.2}, INCOME),
        ("insurance", {"rho": 1}, INCOME | {"consumption": "log(consumption)"}),
    ],
)
def test_income_jobs_read_short_years_dates_and_quarters(job, truth, roles):
    panel = sj.simulate_panel(
        households=4000, years=6, first_year=1997, var_persistent=0.05, **truth
    )
    expected = getattr(sj, job)(panel, **roles).params
    assert expected.get("rho", 1) == pytest.approx(truth["rho"], abs=0.06)
    quarters = panel.year.map(dict(zip(YEARS, QUARTERS.astype(str), strict=True)))
    for times in panel.year % 100, interview_dates(panel.year), quarters:
        result = getattr(sj, job)(panel.assign(year=times), **roles)
        np.testing.assert_allclose(result.params, expected, rtol=1e-6)
        assert "'year' is read as" in result.summary()


def test_ages_need_yearly_waves():
    panel = sj.simulate_panel(households=50, years=6, first_year=1997)
    quarters = panel.year.map(dict(zip(YEARS, QUARTERS, strict=True)))
    with pytest.raises(sj.DataError, match=r"age counts years.*by the quarter"):
        sj.income_process(panel.assign(age=30, year=quarters), **INCOME, age="age")


def test_imputes_panel_reads_short_years_and_dates(monkeypatch):
    made = sj.simulate_panel_surveys(donor_rows=150, households=60, years=4)
    years = made.recipient.year - made.recipient.year.min() + 1998

    def stop(household, year):
        raise StopIteration(year.tolist())

    monkeypatch.setattr("surveyjax.jobs.imputation.extensions.panel.Waves.of", stop)
    model = {"outcome": "log(ndur)", "proxies": "log(food)", "id": "id", "time": "year"}
    for times in years % 100, interview_dates(years):
        with pytest.raises(StopIteration) as stopped:
            sj.impute(made.donor, made.recipient.assign(year=times), **model)
        assert stopped.value.value == years.tolist()


def test_first_differences_read_every_kind_of_time():
    donor, recipient = pair()
    expected = fit(donor, recipient, **DIFFERENCES).table()
    kinds = (
        [98, 99, 0, 1],
        [20013, 20014, 20021, 20022],
        [2001.3, 2001.4, 2002.1, 2002.2],
        MONTHS[1:5],
    )
    columns = [pd.Series(waves).array[recipient.year - 1990] for waves in kinds]
    for times in *columns, interview_dates(recipient.year):
        result = fit(donor, recipient.assign(year=times), **DIFFERENCES)
        pd.testing.assert_frame_equal(result.table(), expected)
    assert "750 first differences, 1 year(s) apart" in result.summary()


def test_consecutive_waves_can_be_differenced_when_they_turn_biennial():
    donor, recipient = pair()
    years = recipient.year.map({1990: 1996, 1991: 1997, 1992: 1999, 1993: 2001})
    options = DIFFERENCES | {"panel": "wave-differences"}
    result = fit(donor, recipient.assign(year=years).drop(index=1), **options)
    expected = fit(donor, recipient.drop(index=1), **DIFFERENCES)
    pd.testing.assert_frame_equal(result.table(), expected.table())
    assert "748 first differences, 1 (249), 2 (499) apart" in result.summary()


def test_a_missing_wave_is_not_bridged_unasked():
    donor, recipient = pair()
    years = recipient.year.map({1990: 1990, 1991: 1991, 1992: 1993, 1993: 1994})
    result = fit(donor, recipient.assign(year=years), **DIFFERENCES)
    assert result.nobs == 500
    assert "none is taken from 1991 to 1993" in " ".join(str(result.summary()).split())
